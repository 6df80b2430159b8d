package replacement

import (
	"math/rand/v2"
	"slices"
)

// table keeps a rule's entries in one pointer-free slice, which makes them
// small, invisible to the garbage collector and cheap to sample.
type table[T any] struct {
	index   map[Key]int32
	entries []entry[T]
}

type entry[T any] struct {
	Item
	state T // the rule's own
}

// find returns nil for an unknown key. The pointer is good until the next change.
func (t *table[T]) find(key Key) *entry[T] {
	if i, ok := t.index[key]; ok {
		return &t.entries[i]
	}
	return nil
}

// put adds an item at the end, or updates it in place and keeps its state.
func (t *table[T]) put(item Item) (e *entry[T], added bool) {
	if e := t.find(item.Key); e != nil {
		e.Item = item
		return e, false
	}
	if t.index == nil {
		t.index = map[Key]int32{}
	}
	if len(t.entries) == cap(t.entries) {
		// Growing by append's quarters would be a fifth of a large cache's start-up.
		t.entries = slices.Grow(t.entries, len(t.entries))
	}
	t.index[item.Key] = int32(len(t.entries))
	t.entries = append(t.entries, entry[T]{Item: item})
	return &t.entries[len(t.entries)-1], true
}

func (t *table[T]) swap(i, j int) {
	t.entries[i], t.entries[j] = t.entries[j], t.entries[i]
	t.index[t.entries[i].Key] = int32(i)
	t.index[t.entries[j].Key] = int32(j)
}

// remove fills the gap with the last entry.
func (t *table[T]) remove(key Key) {
	i, ok := t.index[key]
	if !ok {
		return
	}
	last := len(t.entries) - 1
	t.swap(int(i), last)
	t.entries = t.entries[:last]
	delete(t.index, key)
}

// sample appends every entry to out if there are at most n, else n random ones.
func (t *table[T]) sample(out []*entry[T], n int, rng *rand.Rand) []*entry[T] {
	if len(t.entries) <= n {
		for i := range t.entries {
			out = append(out, &t.entries[i])
		}
		return out
	}
	for range n {
		out = append(out, &t.entries[rng.IntN(len(t.entries))])
	}
	return out
}

func newRand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }
