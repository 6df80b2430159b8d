package replacement

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// The paper prints 17/8 and 29/12 for the fourth and fifth, one too low for its own range.
func TestTable1(t *testing.T) {
	n := Normaliser{Mean: 2, Deviation: 1, Max: 5}
	for _, c := range [][2]float64{
		{1. / 2, 1. / 2}, {11. / 7, 11. / 7}, {27. / 10, 27. / 10}, {13. / 4, 25. / 8}, {23. / 6, 41. / 12}, {5, 4},
	} {
		if got := n.Score(c[0]); math.Abs(got-c[1]) > 1e-12 {
			t.Errorf("Score(%v) = %v, want %v", c[0], got, c[1])
		}
	}
}

func TestNoSpreadScoresTwo(t *testing.T) {
	for _, values := range [][]float64{nil, {0, 0}, {7}, {0.1, 0.1, 0.1}} {
		if got := NewNormaliser(values).Score(0.1); got != 2 {
			t.Errorf("%v: score %v", values, got)
		}
	}
}

func TestTwoValuesScoreOneAndThree(t *testing.T) {
	for _, values := range [][]float64{{0, 1}, {0.1, 0.3}, {3599.999, 3600}, {1, 1e9}} {
		n := NewNormaliser(values)
		if low, high := n.Score(values[0]), n.Score(values[1]); math.Abs(low-1) > 1e-6 || math.Abs(high-3) > 1e-6 {
			t.Errorf("%v score %v and %v", values, low, high)
		}
	}
}

func TestScoresKeepOrderAndRange(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		values := make([]float64, 1+rng.IntN(20))
		for i := range values {
			values[i] = math.Floor(math.Exp(4 * rng.NormFloat64()))
		}
		slices.Sort(values)
		n, last := NewNormaliser(values), 0.0
		for _, v := range values {
			score := n.Score(v)
			if !(score >= last && score <= 4) {
				t.Fatalf("%v: %v scores %v after %v", values, v, score, last)
			}
			last = score
		}
	}
}
