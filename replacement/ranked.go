package replacement

import (
	"cmp"
	"time"
)

// usage is the record of requests that the papers' rules go by.
type usage struct {
	last, previous time.Duration // the two latest requests; storing is the first
	requests       int64
	serial         uint64  // orders requests that share an instant
	priority       float64 // GDSF's
}

func (u *usage) note(now time.Duration, serial uint64) {
	if u.requests == 0 {
		u.last = now
	}
	u.previous, u.last, u.serial = u.last, now, serial
	u.requests++
}

// ranked serves the rules whose order changes only on a request. It keeps its
// table as a binary heap, with the victim first.
type ranked struct {
	table[usage]
	compare func(a, b *entry[usage]) int // negative when a goes first; ties go by LRU
	serial  uint64
	// inflation is GDSF's clock: the priority of the last object evicted.
	inflation float64
}

func (r *ranked) Add(now time.Duration, item Item) {
	e, added := r.put(item)
	if added {
		r.serial++
		e.state.note(now, r.serial)
	}
	r.update(e)
}

func (r *ranked) Touch(now time.Duration, key Key) {
	if e := r.find(key); e != nil {
		r.serial++
		e.state.note(now, r.serial)
		r.update(e)
	}
}

func (r *ranked) update(e *entry[usage]) {
	e.state.priority = r.inflation + float64(e.state.requests)/float64(max(e.Size, 1))
	r.settle(int(r.index[e.Key]))
}

func (r *ranked) Remove(key Key) {
	i, ok := r.index[key]
	if !ok {
		return
	}
	if i == 0 {
		r.inflation = r.entries[0].state.priority
	}
	r.remove(key)
	if int(i) < len(r.entries) {
		r.settle(int(i))
	}
}

func (r *ranked) Victim(time.Duration) (Key, bool) {
	if len(r.entries) == 0 {
		return Key{}, false
	}
	return r.entries[0].Key, true
}

func (r *ranked) before(i, j int) bool {
	a, b := &r.entries[i], &r.entries[j]
	return cmp.Or(r.compare(a, b), cmp.Compare(a.state.serial, b.state.serial)) < 0
}

// settle moves entry i up or down to its place in the heap.
func (r *ranked) settle(i int) {
	for parent := (i - 1) / 2; i > 0 && r.before(i, parent); i, parent = parent, (parent-1)/2 {
		r.swap(i, parent)
	}
	for {
		first := i
		for child := 2*i + 1; child <= 2*i+2 && child < len(r.entries); child++ {
			if r.before(child, first) {
				first = child
			}
		}
		if first == i {
			return
		}
		r.swap(i, first)
		i = first
	}
}

// newGDSF is Greedy-Dual-Size-Frequency with a cost of 1: it evicts the lowest
// inflation + requests/size.
func newGDSF(Options) Rule {
	return &ranked{compare: func(a, b *entry[usage]) int {
		return cmp.Compare(a.state.priority, b.state.priority)
	}}
}

// newCCN is Joy and Jacob's rule. Objects requested once go first, by LRU; then
// the longest time between the last two requests. The earlier expiry breaks ties.
func newCCN(Options) Rule {
	return &ranked{compare: func(a, b *entry[usage]) int {
		x, y := a.state, b.state
		order := cmp.Compare(y.last-y.previous, x.last-x.previous)
		if x.requests == 1 || y.requests == 1 {
			order = cmp.Or(cmp.Compare(x.requests, y.requests), cmp.Compare(x.last, y.last))
		}
		return cmp.Or(order, cmp.Compare(a.Expires, b.Expires))
	}}
}

// newTDSD is SimpleSearch's TDS_D: what came from nearest goes first.
func newTDSD(Options) Rule {
	return &ranked{compare: func(a, b *entry[usage]) int { return cmp.Compare(a.Hops, b.Hops) }}
}
