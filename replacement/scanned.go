package replacement

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

// scanLimit is more than the objects in any cache of the papers, so that their
// rules are exact there. A bigger cache is sampled.
const scanLimit = 512

// scanned serves the rules whose order shifts with time or with the network,
// and so has to be worked out at each eviction.
type scanned struct {
	table[usage]
	// prepare, if set, orders the candidates before worth sees their rank.
	prepare func(candidates []*entry[usage], now time.Duration)
	// worth is lowest for the victim; ties go by LRU.
	worth      func(e *entry[usage], rank int, now time.Duration) float64
	rng        *rand.Rand
	serial     uint64
	candidates []*entry[usage]
}

func (s *scanned) Add(now time.Duration, item Item) {
	if _, added := s.put(item); added {
		s.Touch(now, item.Key)
	}
}

func (s *scanned) Touch(now time.Duration, key Key) {
	if e := s.find(key); e != nil {
		s.serial++
		e.state.note(now, s.serial)
	}
}

func (s *scanned) Remove(key Key) { s.remove(key) }

func (s *scanned) Victim(now time.Duration) (Key, bool) {
	s.candidates = s.sample(s.candidates[:0], scanLimit, s.rng)
	if len(s.candidates) == 0 {
		return Key{}, false
	}
	if s.prepare != nil {
		s.prepare(s.candidates, now)
	}
	var victim *entry[usage]
	var lowest float64
	for i, e := range s.candidates {
		worth := s.worth(e, i+1, now)
		if victim == nil || worth < lowest || worth == lowest && e.state.serial < victim.state.serial {
			victim, lowest = e, worth
		}
	}
	return victim.Key, true
}

// newIXP is the rule of IXP and DPIP: it evicts what most neighbours also hold.
func newIXP(o Options) Rule {
	return &scanned{rng: newRand(o.Seed), worth: func(e *entry[usage], _ int, _ time.Duration) float64 {
		return -float64(o.Env.Copies(e.Key))
	}}
}

// newCoop is COOP's rule: secondary copies go before primary ones, each by LRU.
// A copy is secondary if it came from a neighbour's cache or one is known to hold it.
func newCoop(o Options) Rule {
	return &scanned{rng: newRand(o.Seed), worth: func(e *entry[usage], _ int, _ time.Duration) float64 {
		if e.Source != 0 && e.Hops <= 1 || o.Env.Copies(e.Key) > 0 {
			return 0
		}
		return 1
	}}
}

// newTDSN is SimpleSearch's TDS_N: it evicts the lowest hops / time since the last request.
func newTDSN(o Options) Rule {
	return &scanned{rng: newRand(o.Seed), worth: func(e *entry[usage], _ int, now time.Duration) float64 {
		return float64(max(e.Hops, 1)) / float64(max(now-e.state.last, 1))
	}}
}

// newSXO is HybridCache's Size×Order: it evicts the greatest product of size
// and rank by request rate, the rate being taken over the last two requests.
func newSXO(o Options) Rule {
	return &scanned{
		rng: newRand(o.Seed),
		prepare: func(candidates []*entry[usage], now time.Duration) {
			rate := func(u usage) float64 { return float64(min(u.requests, 2)) / float64(max(now-u.previous, 1)) }
			slices.SortFunc(candidates, func(a, b *entry[usage]) int {
				return cmp.Or(cmp.Compare(rate(b.state), rate(a.state)), cmp.Compare(b.state.serial, a.state.serial))
			})
		},
		worth: func(e *entry[usage], rank int, _ time.Duration) float64 { return -float64(e.Size) * float64(rank) },
	}
}
