package replacement

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func TestWeightsKeepThePapersOrder(t *testing.T) {
	if beta <= alpha || alpha <= -delta || -delta <= 2*gamma {
		t.Error("want |β| > |α| > |δ| > |γ·ν|")
	}
}

func TestWKeepsThePopularTheSmallAndTheLongLived(t *testing.T) {
	c := newCache(t, "w")
	c.add(1, Item{})
	c.add(2, Item{})
	c.touch(1, 1, 2)
	c.evicts(2, 1)

	c.add(3, Item{Size: 1000})
	c.add(4, Item{Size: 1 << 20})
	c.evicts(4, 3)

	c.add(5, Item{Expires: 24 * time.Hour})
	c.add(6, Item{Expires: time.Minute})
	c.evicts(6, 5)
}

func TestWFollowsTheRoutes(t *testing.T) {
	c := newCache(t, "w")
	c.add(1, Item{Hops: 5})
	c.add(2, Item{Hops: 2})
	if k, _ := c.Victim(c.now); k != key(2) {
		t.Errorf("victim %x, want the nearer object", k)
	}
	c.hops[key(1)] = 1
	c.evicts(1, 2)
}

func TestWIgnoresTinyDifferences(t *testing.T) {
	c := newCache(t, "w")
	c.add(1, Item{Size: 32769, Expires: time.Hour})
	c.add(2, Item{Size: 32768, Expires: time.Hour + time.Second})
	c.touch(1, 1, 2)
	c.evicts(2, 1)
}

func TestWRemembersPopularityOutsideTheCache(t *testing.T) {
	c := newCache(t, "w")
	c.touch(1, 1) // before it is stored
	c.add(1, Item{})
	c.evicts(1)
	c.add(1, Item{})
	c.add(2, Item{})
	c.touch(2)
	c.evicts(2, 1)
}

func TestWPopularityHalves(t *testing.T) {
	c := newCache(t, "w")
	c.add(1, Item{})
	c.touch(1, 1, 1, 1)
	for n := range 2 * minHalfLife {
		c.touch(100 + n)
	}
	w := c.Rule.(*weighted)
	if got := w.count(w.find(key(1)).state) / w.worth; math.Abs(got-1) > 0.01 {
		t.Errorf("4 requests count for %v after two half-lives", got)
	}
}

func TestWLowBatteryFavoursLongLivedCopies(t *testing.T) {
	c := newCache(t, "w")
	c.add(1, Item{Expires: 24 * time.Hour})
	c.add(2, Item{Expires: time.Minute})
	c.touch(1, 1, 2, 2, 2, 2)
	if k, _ := c.Victim(c.now); k != key(1) {
		t.Errorf("on a full battery the victim is %x, want the less popular", k)
	}
	c.drained = 0.95
	c.evicts(2, 1)
}

func TestWExplainsItsChoice(t *testing.T) {
	c := newCache(t, "w")
	c.add(1, Item{Size: 100})
	c.add(2, Item{Size: 100_000})
	explain := c.Rule.(Explainer).Explain
	small, _ := explain(c.now, key(1))
	big, _ := explain(c.now, key(2))
	if big.W >= small.W || big.Size <= small.Size || big.AccessCost >= small.AccessCost || big.Popularity != 2 {
		t.Errorf("small %+v, big %+v", small, big)
	}
	if _, ok := explain(c.now, key(3)); ok {
		t.Error("explained an object that is not stored")
	}
}

func TestWMissesLessThanLRUOnAWebLikeLoad(t *testing.T) {
	misses := map[string]int{}
	for _, name := range []string{"w", "lru"} {
		rng := newRand(3)
		sizes, room := make([]int64, 2000), int64(0)
		for n := range sizes {
			sizes[n] = int64(math.Exp(8.5 + 1.5*rng.NormFloat64()))
			room += sizes[n] / 20
		}
		zipf := rand.NewZipf(rng, 1.01, 1, uint64(len(sizes)-1))
		c, stored := newCache(t, name), map[Key]int64{}
		for range 20_000 {
			n := int(zipf.Uint64())
			c.touch(n)
			if stored[key(n)] > 0 {
				continue
			}
			misses[name]++
			c.add(n, Item{Size: sizes[n]})
			stored[key(n)] = sizes[n]
			for room -= sizes[n]; room < 0; {
				k, _ := c.Victim(c.now)
				c.Remove(k)
				room += stored[k]
				delete(stored, k)
			}
		}
	}
	if 4*misses["w"] > 3*misses["lru"] {
		t.Errorf("misses: %v", misses)
	}
}
