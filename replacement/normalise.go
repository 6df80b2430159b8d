package replacement

import "math"

// Normaliser maps the values of a population to scores from 0 to 4, so that
// terms in different units can be added. It is piecewise linear through
// (0, 0), (Mean−Deviation, 1), (Mean, 2), (Mean+Deviation, 3) and (Max, 4).
type Normaliser struct {
	Mean, Deviation, Max float64
}

// NewNormaliser fits a Normaliser to a population of non-negative values.
func NewNormaliser(values []float64) Normaliser {
	var n Normaliser
	if len(values) == 0 {
		return n
	}
	for _, v := range values {
		n.Mean += v
		n.Max = max(n.Max, v)
	}
	n.Mean /= float64(len(values))
	for _, v := range values {
		n.Deviation += (v - n.Mean) * (v - n.Mean)
	}
	n.Deviation = math.Sqrt(n.Deviation / float64(len(values)))
	return n
}

// Score returns v's score. When the population has no spread, it is 2.
func (n Normaliser) Score(v float64) float64 {
	// Rounding must neither invent a spread nor push the larger of two values,
	// which lies at Mean+Deviation and at Max, from 3 to 4.
	slack := 1e-9 * n.Max
	if n.Deviation <= slack {
		return 2
	}
	v = min(max(v, 0), n.Max)
	low, high := n.Mean-n.Deviation, n.Mean+n.Deviation
	switch {
	case v < low-slack:
		return v / low
	case v > high+slack:
		return 3 + (v-high)/(n.Max-high)
	}
	return 2 + (v-n.Mean)/n.Deviation
}
