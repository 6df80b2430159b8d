package replacement

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

func key(n int) (k Key) {
	binary.BigEndian.PutUint64(k[:], uint64(n))
	return k
}

type network struct {
	hops, copies map[Key]int
	drained      float64
	asked        int
}

func (n *network) Hops(item Item) int { n.asked++; return cmp.Or(n.hops[item.Key], item.Hops) }
func (n *network) Copies(k Key) int   { n.asked++; return n.copies[k] }
func (n *network) Battery() float64   { return 1 - n.drained }

// cache drives a rule, with a clock that moves a second at each step.
type cache struct {
	Rule
	network
	tb  testing.TB
	now time.Duration
}

func newCache(tb testing.TB, name string) *cache {
	c := &cache{tb: tb, network: network{hops: map[Key]int{}, copies: map[Key]int{}}}
	var err error
	if c.Rule, err = New(name, Options{Env: &c.network}); err != nil {
		tb.Fatal(err)
	}
	return c
}

func (c *cache) add(n int, item Item) {
	c.now += time.Second
	item.Key, item.Size = key(n), cmp.Or(item.Size, 1000)
	c.Add(c.now, item)
}

func (c *cache) touch(ns ...int) {
	for _, n := range ns {
		c.now += time.Second
		c.Touch(c.now, key(n))
	}
}

// evicts empties the cache and checks the order.
func (c *cache) evicts(want ...int) {
	c.tb.Helper()
	c.now += time.Second
	var got []int
	for k, ok := c.Victim(c.now); ok; k, ok = c.Victim(c.now) {
		got = append(got, int(binary.BigEndian.Uint64(k[:])))
		c.Remove(k)
	}
	if !slices.Equal(got, want) {
		c.tb.Errorf("evicted %v, want %v", got, want)
	}
}

func TestUnknownRuleListsTheKnown(t *testing.T) {
	if _, err := New("fifo", Options{}); err == nil || !strings.Contains(err.Error(), "w, lru, gdsf") {
		t.Errorf("err = %v", err)
	}
}

func TestEveryRuleNamesOnlyWhatIsStored(t *testing.T) {
	for _, name := range Names() {
		c, rng, stored := newCache(t, name), newRand(1), map[Key]bool{}
		for range 4000 {
			switch n := rng.IntN(200); rng.IntN(5) {
			case 0, 1:
				c.add(n, Item{Size: rng.Int64N(5000), Hops: rng.IntN(4), Expires: []time.Duration{math.MinInt64, 0, math.MaxInt64}[n%3]})
				stored[key(n)] = true
			case 2:
				c.touch(n)
			case 3:
				c.Remove(key(n))
				delete(stored, key(n))
			default:
				if k, ok := c.Victim(c.now); ok != (len(stored) > 0) || ok && !stored[k] {
					t.Fatalf("%s: victim %x, %v with %d stored", name, k, ok, len(stored))
				}
			}
		}
	}
}

func TestHeapAgreesWithAFullScan(t *testing.T) {
	c, rng, hops, used := newCache(t, "tds_d"), newRand(2), map[int]int{}, map[int]time.Duration{}
	for range 3000 {
		n := rng.IntN(60)
		_, stored := hops[n]
		switch {
		case !stored:
			hops[n] = rng.IntN(5)
			c.add(n, Item{Hops: hops[n]})
		case rng.IntN(2) == 0:
			c.touch(n)
		default:
			c.Remove(key(n))
			delete(hops, n)
		}
		used[n] = c.now
		want := slices.MinFunc(slices.Collect(maps.Keys(hops)), func(a, b int) int {
			return cmp.Or(cmp.Compare(hops[a], hops[b]), cmp.Compare(used[a], used[b]))
		})
		if got, _ := c.Victim(c.now); got != key(want) {
			t.Fatalf("victim %x, want %d", got, want)
		}
	}
}

func TestEvictionWorkDoesNotGrow(t *testing.T) {
	for _, name := range []string{"w", "ixp", "coop"} {
		var asked []int
		for _, entries := range []int{1000, 20000} {
			c := newCache(t, name)
			for n := range entries {
				c.add(n, Item{})
			}
			c.Victim(c.now)
			asked = append(asked, c.asked)
		}
		if asked[0] == 0 || asked[0] != asked[1] {
			t.Errorf("%s looked at %v entries", name, asked)
		}
	}
}

func TestLRUAndTDSTEvictTheLongestUnused(t *testing.T) {
	for _, name := range []string{"lru", "tds_t"} {
		c := newCache(t, name)
		c.add(1, Item{})
		c.add(2, Item{})
		c.add(3, Item{})
		c.touch(1, 9)
		c.add(2, Item{Size: 5}) // an update is no request
		c.evicts(2, 3, 1)
	}
}

func TestGDSFWeighsFrequencyBySizeAndAges(t *testing.T) {
	c := newCache(t, "gdsf")
	c.add(1, Item{Size: 100})
	c.add(2, Item{Size: 1000})
	c.add(3, Item{Size: 150})
	c.touch(3)
	c.evicts(2, 1, 3)

	c.add(1, Item{Size: 100})
	c.add(2, Item{Size: 150})
	c.Remove(key(2))
	c.add(3, Item{Size: 150}) // starts from 2's priority, and so passes 1
	c.evicts(1, 3)
}

func TestCCNEvictsSingleUsesThenTheLongestInterArrival(t *testing.T) {
	c := newCache(t, "ccn")
	c.add(1, Item{})
	c.add(2, Item{Expires: 2 * time.Hour})
	c.touch(2)
	c.add(3, Item{Expires: time.Hour})
	c.touch(3)
	c.add(4, Item{Expires: time.Hour})
	c.add(5, Item{})
	c.touch(1)
	c.evicts(4, 5, 1, 3, 2)
}

func TestIXPEvictsWhatMostNeighboursHold(t *testing.T) {
	c := newCache(t, "ixp")
	for n, copies := range []int{0, 1, 3, 0} {
		c.add(n, Item{})
		c.copies[key(n)] = copies
	}
	c.touch(0)
	c.evicts(2, 1, 3, 0)
}

func TestTDSNMultipliesDistanceAndRecency(t *testing.T) {
	c := newCache(t, "tds_n")
	c.add(1, Item{Hops: 6}) // 6/3
	c.add(2, Item{Hops: 1}) // 1/2
	c.add(3, Item{Hops: 1}) // 1/1
	c.evicts(2, 3, 1)
}

func TestSXOMultipliesSizeAndOrder(t *testing.T) {
	c := newCache(t, "sxo")
	c.add(1, Item{Size: 100})
	c.add(2, Item{Size: 100})
	c.add(3, Item{Size: 1000})
	c.touch(2, 2, 1, 1, 3, 3)
	c.evicts(3, 2, 1)
}

func TestCoopEvictsSecondaryCopiesFirst(t *testing.T) {
	c := newCache(t, "coop")
	c.add(1, Item{Hops: 1})
	c.add(2, Item{Source: 7, Hops: 1})
	c.add(3, Item{Source: 7, Hops: 4})
	c.add(4, Item{Hops: 4})
	c.copies[key(4)] = 1
	c.evicts(2, 4, 1, 3)
}

func BenchmarkRules(b *testing.B) {
	for _, name := range []string{"w", "lru", "gdsf"} {
		for _, entries := range []int{10_000, 100_000} {
			rule, _ := New(name, Options{})
			load := func(rule Rule) {
				for n := range entries {
					rule.Add(0, Item{Key: key(n), Size: int64(1 + n%5000), Expires: time.Hour})
				}
			}
			load(rule)
			b.Run(fmt.Sprint(name, "/", entries, "/load"), func(b *testing.B) {
				for b.Loop() {
					empty, _ := New(name, Options{})
					load(empty)
				}
			})
			b.Run(fmt.Sprint(name, "/", entries, "/touch"), func(b *testing.B) {
				for n := 0; b.Loop(); n++ {
					rule.Touch(0, key(n%entries))
				}
			})
			b.Run(fmt.Sprint(name, "/", entries, "/evict"), func(b *testing.B) {
				for b.Loop() {
					k, _ := rule.Victim(0)
					rule.Remove(k)
					rule.Add(0, Item{Key: k, Size: 1000})
				}
			})
		}
	}
}
