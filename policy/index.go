package policy

import (
	"container/heap"
	"slices"
	"time"

	"hopcache/peer/wire"
)

// maxIndexed bounds an index, ours or a neighbour's: about 16 KB on the air.
const maxIndexed = 8192

// printSet is a set of fingerprints, with a checksum that does not depend on
// the order of changes.
type printSet struct {
	prints []wire.Print // ascending
	sum    uint16
	sieve  sieve
}

func weight(p wire.Print) uint16 { return uint16((uint32(p) + 1) * 0x9e3779b1 >> 16) }

func (s *printSet) has(p wire.Print) bool {
	if !s.sieve.marked(p) {
		return false
	}
	_, ok := slices.BinarySearch(s.prints, p)
	return ok
}

func (s *printSet) add(p wire.Print) {
	if i, ok := slices.BinarySearch(s.prints, p); !ok && len(s.prints) < maxIndexed {
		s.prints, s.sum = slices.Insert(s.prints, i, p), s.sum+weight(p)
		s.sieve.mark(p)
	}
}

func (s *printSet) remove(p wire.Print) {
	if i, ok := slices.BinarySearch(s.prints, p); ok {
		s.prints, s.sum = slices.Delete(s.prints, i, i+1), s.sum-weight(p)
		s.sieve.clear(p)
		for _, beside := range s.prints[max(i-1, 0):min(i+1, len(s.prints))] {
			s.sieve.mark(beside)
		}
	}
}

// replace makes page the set's members from first to last, if it lies between them and fits.
func (s *printSet) replace(first, last wire.Print, page []wire.Print) {
	from, _ := slices.BinarySearch(s.prints, first)
	to, _ := slices.BinarySearch(s.prints, last+1)
	if len(page) > 0 && (page[0] < first || page[len(page)-1] > last) {
		return
	}
	s.prints = slices.Replace(s.prints, from, to, page...)
	s.prints = s.prints[:min(len(s.prints), maxIndexed)]
	s.sum, s.sieve = 0, sieve{}
	for _, p := range s.prints {
		s.sum += weight(p)
		s.sieve.mark(p)
	}
}

// sieve has a bit for each of 512 ranges of prints, set if a member may be in
// it. It spares most searches of a small set.
type sieve [8]uint64

func (v *sieve) mark(p wire.Print)        { v[p>>21&7] |= 1 << (p >> 15 & 63) }
func (v *sieve) clear(p wire.Print)       { v[p>>21&7] &^= 1 << (p >> 15 & 63) }
func (v *sieve) marked(p wire.Print) bool { return v[p>>21&7]&(1<<(p>>15&63)) != 0 }

// ownIndex lists the fresh objects of our cache, and what has changed of late.
type ownIndex struct {
	printSet
	entries map[Key]*indexed
	sharing map[wire.Print]int // how many entries have each print
	expiry  expiryHeap
	// unlisted counts the objects that did not fit. While there are any, the index is partial.
	unlisted int
	// Changes are sent once as news and once more with the next hello, so
	// that a lost datagram seldom costs a whole index.
	news, recent []wire.Print
}

type indexed struct {
	key     Key
	expires time.Duration
	at      int // in the heap
}

// list adds an object or renews it, and reports whether that changed the set.
func (x *ownIndex) list(key Key, expires time.Duration) bool {
	if e := x.entries[key]; e != nil {
		e.expires = expires
		heap.Fix(&x.expiry, e.at)
		return false
	}
	if len(x.entries) == maxIndexed {
		x.unlisted++
		return x.unlisted == 1
	}
	e, p := &indexed{key: key, expires: expires}, wire.PrintOf(key)
	x.entries[key] = e
	heap.Push(&x.expiry, e)
	x.sharing[p]++
	x.add(p)
	x.news = append(x.news, p)
	return true
}

// unlist removes an object, and reports whether it was listed.
func (x *ownIndex) unlist(key Key) bool {
	e, p := x.entries[key], wire.PrintOf(key)
	if e == nil {
		return false
	}
	delete(x.entries, key)
	heap.Remove(&x.expiry, e.at)
	if x.sharing[p]--; x.sharing[p] == 0 {
		delete(x.sharing, p)
		x.remove(p)
		x.news = append(x.news, p)
	}
	return true
}

type expiryHeap []*indexed

func (h expiryHeap) Len() int           { return len(h) }
func (h expiryHeap) Less(i, j int) bool { return h[i].expires < h[j].expires }

func (h expiryHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].at, h[j].at = i, j
}

func (h *expiryHeap) Push(x any) {
	e := x.(*indexed) //nolint:forcetypeassert // only list pushes
	e.at, *h = len(*h), append(*h, e)
}

func (h *expiryHeap) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return e
}
