package store

import (
	"math"
	"slices"
	"sort"
)

// A span is the body bytes from start up to end.
type span struct{ start, end int64 }

// spans are sorted, and neither overlap nor touch. They are never modified.
type spans []span

// after returns the index of the first span that ends after off.
func (s spans) after(off int64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].end > off })
}

// extent returns the number of consecutive bytes held from off on.
func (s spans) extent(off int64) int64 {
	if i := s.after(off); i < len(s) && s[i].start <= off {
		return s[i].end - off
	}
	return 0
}

// next returns where the gap at off ends; off or less if there is none.
func (s spans) next(off int64) int64 {
	if i := s.after(off); i < len(s) {
		return s[i].start
	}
	return math.MaxInt64
}

func (s spans) end() int64 {
	if len(s) == 0 {
		return 0
	}
	return s[len(s)-1].end
}

func (s spans) whole(size int64) bool { return s.extent(0) == size }
func (s spans) equal(t spans) bool    { return slices.Equal(s, t) }

// with returns a copy that also holds the bytes from start up to end.
func (s spans) with(start, end int64) spans {
	i := s.after(start - 1)
	j := i
	for ; j < len(s) && s[j].start <= end; j++ {
		start, end = min(start, s[j].start), max(end, s[j].end)
	}
	return slices.Concat(s[:i], spans{{start, end}}, s[j:])
}

// A run is n consecutive body bytes from off on, in consecutive frames from
// pos in the file on. Each frame but the last holds blockSize bytes.
type run struct{ off, n, pos int64 }

// runs are sorted by offset, and do not overlap.
type runs []run

func (rs runs) after(off int64) int {
	return sort.Search(len(rs), func(i int) bool { return rs[i].off+rs[i].n > off })
}

// find returns the single block that holds the byte at off.
func (rs runs) find(off int64) (run, bool) {
	i := rs.after(off)
	if i == len(rs) || rs[i].off > off {
		return run{}, false
	}
	r := rs[i]
	skip := (off - r.off) / blockSize * blockSize
	return run{r.off + skip, min(r.n-skip, blockSize), r.pos + framed(skip)}, true
}

// overlaps reports whether any of b's bytes are held already.
func (rs runs) overlaps(b run) bool {
	i := rs.after(b.off)
	return i < len(rs) && rs[i].off < b.off+b.n
}

// with adds a block, in place.
func (rs runs) with(b run) runs {
	i := rs.after(b.off)
	if i > 0 {
		if r := &rs[i-1]; r.n%blockSize == 0 && r.off+r.n == b.off && r.pos+framed(r.n) == b.pos {
			r.n += b.n
			return rs
		}
	}
	return slices.Insert(rs, i, b)
}

func (rs runs) spans() spans {
	var s spans
	for _, r := range rs {
		if last := len(s) - 1; last >= 0 && s[last].end == r.off {
			s[last].end += r.n
		} else {
			s = append(s, span{r.off, r.off + r.n})
		}
	}
	return s
}
