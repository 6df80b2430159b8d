package replacement

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"hopcache/energymodel"
)

// The weights keep the paper's order, |β| > |α| > |δ| > |γ|, at any battery level.
const (
	alpha = 0.3  // Popularity
	beta  = 0.4  // AccessCost
	gamma = 0.08 // Coherency, before ν, which runs from 1 to 2
	delta = -0.2 // Size
)

const (
	wSample = 64 // entries scored for one eviction

	// Popularity halves every so many requests, not seconds, so that a quiet
	// night forgets nothing. A big cache needs a longer memory to tell its
	// entries apart.
	minHalfLife      = 4000
	halfLifePerEntry = 8

	historySize = 16384 // objects whose popularity is remembered while they are not stored

	requestBytes = 300 // a request and the head of its reply, which every fetch pays

	// minSpread is the least deviation of a term, in natural logarithms. Without
	// it, normalising would blow a few bytes or seconds between near-equal
	// objects up to the whole scale, where they would outvote popularity.
	minSpread = 0.5
)

// The terms of W, as indexes.
const (
	popularityTerm = iota
	costTerm
	coherencyTerm
	sizeTerm
	termCount
)

// weighted is Sailhan and Issarny's W: it evicts the lowest weighted sum of
// four normalised terms among a sample of the entries.
type weighted struct {
	table[popularity]
	history *simplelru.LRU[Key, popularity]
	env     Env
	model   energymodel.Model
	rng     *rand.Rand

	// Nothing is ever decayed. Each request counts for a little more than the
	// last, and when that worth has doubled, a new epoch halves the unit.
	epoch uint32
	worth float64

	candidates []*entry[popularity]
	values     [termCount][]float64 // of the candidates
	scales     [termCount]Normaliser
	fitted     bool // scales still describe the table, as it was at fittedAt
	fittedAt   time.Duration
}

// popularity is a decayed count of requests, in the unit of an epoch.
type popularity struct {
	count float32
	epoch uint32
}

func newW(o Options) Rule {
	history, _ := simplelru.NewLRU[Key, popularity](historySize, nil) // fails only for a size below 1
	return &weighted{history: history, env: o.Env, model: o.Model, rng: newRand(o.Seed), worth: 1}
}

func (w *weighted) count(p popularity) float64 {
	if p.epoch == w.epoch {
		return float64(p.count)
	}
	return math.Ldexp(float64(p.count), -int(min(w.epoch-p.epoch, 200)))
}

func (w *weighted) Add(_ time.Duration, item Item) {
	if e, added := w.put(item); added {
		e.state, _ = w.history.Peek(item.Key)
		w.history.Remove(item.Key)
	}
	w.fitted = false
}

func (w *weighted) Touch(_ time.Duration, key Key) {
	w.worth *= 1 + math.Ln2/float64(max(minHalfLife, halfLifePerEntry*len(w.entries)))
	if w.worth >= 2 {
		w.worth /= 2
		w.epoch++
	}
	if e := w.find(key); e != nil {
		e.state = w.requested(e.state)
		return
	}
	p, _ := w.history.Peek(key)
	w.history.Add(key, w.requested(p))
}

func (w *weighted) requested(p popularity) popularity {
	return popularity{float32(w.count(p) + w.worth), w.epoch}
}

func (w *weighted) Remove(key Key) {
	if e := w.find(key); e != nil && e.state.count > 0 {
		w.history.Add(key, e.state)
	}
	w.remove(key)
	w.fitted = false
}

func (w *weighted) Victim(now time.Duration) (Key, bool) {
	w.fit(now, w.rng)
	nu := w.nu()
	victim, lowest := Key{}, math.Inf(1)
	for i, e := range w.candidates {
		var v [termCount]float64
		for t := range v {
			v[t] = w.values[t][i]
		}
		if weight := w.score(v, nu).W; weight < lowest {
			victim, lowest = e.Key, weight
		}
	}
	return victim, len(w.candidates) > 0
}

// Explain scores one object against a sample of the cache. A listing of many
// objects shares one sample.
func (w *weighted) Explain(now time.Duration, key Key) (Terms, bool) {
	e := w.find(key)
	if e == nil {
		return Terms{}, false
	}
	if !w.fitted || now-w.fittedAt > time.Second {
		w.fit(now, newRand(0)) // looking must not change what is evicted next
	}
	return w.score(w.measure(now, e), w.nu()), true
}

// fit draws the candidates and fits a Normaliser to each of their terms.
func (w *weighted) fit(now time.Duration, rng *rand.Rand) {
	w.candidates = w.sample(w.candidates[:0], wSample, rng)
	for t := range w.values {
		w.values[t] = slices.Grow(w.values[t][:0], len(w.candidates))
	}
	for _, e := range w.candidates {
		for t, v := range w.measure(now, e) {
			w.values[t] = append(w.values[t], v)
		}
	}
	for t := range w.scales {
		w.scales[t] = NewNormaliser(w.values[t])
		w.scales[t].Deviation = max(w.scales[t].Deviation, minSpread)
	}
	w.fitted, w.fittedAt = true, now
}

// measure returns an entry's terms as logarithms, since all are heavy-tailed.
func (w *weighted) measure(now time.Duration, e *entry[popularity]) [termCount]float64 {
	size, hops := max(e.Size, 1), max(w.env.Hops(e.Item), 1)
	refetch := w.model.Path(requestBytes, hops) + w.model.Path(size, hops)
	return [termCount]float64{
		popularityTerm: math.Log(1 + w.count(e.state)/w.worth),
		costTerm:       math.Log(1 + max(refetch, 0)/float64(size)),
		coherencyTerm:  math.Log(1 + max(e.Expires.Minutes()-now.Minutes(), 0)),
		sizeTerm:       math.Log(1 + float64(size)),
	}
}

// nu makes a long-lived copy count for more as the battery falls. It multiplies
// the score, not the TTL, because normalising would cancel a common factor.
func (w *weighted) nu() float64 { return 2 - min(max(w.env.Battery(), 0), 1) }

func (w *weighted) score(v [termCount]float64, nu float64) Terms {
	t := Terms{
		Popularity: w.scales[popularityTerm].Score(v[popularityTerm]),
		AccessCost: w.scales[costTerm].Score(v[costTerm]),
		Coherency:  w.scales[coherencyTerm].Score(v[coherencyTerm]),
		Size:       w.scales[sizeTerm].Score(v[sizeTerm]),
	}
	t.W = alpha*t.Popularity + beta*t.AccessCost + gamma*nu*t.Coherency + delta*t.Size
	return t
}
