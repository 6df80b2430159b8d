package httpcache

import (
	"fmt"
	"strconv"
	"strings"
)

// Span is the bytes from Start up to, but not including, End.
type Span struct{ Start, End int64 }

// ContentRange is the Content-Range field for the span of a body of that size.
func (s Span) ContentRange(size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.Start, s.End-1, size)
}

// Range is one member of a Range field. First is -1 for the last Last bytes;
// Last is -1 for everything from First on.
type Range struct{ First, Last int64 }

// String is the Range field that asks for r alone.
func (r Range) String() string {
	bound := func(n int64) string {
		if n < 0 {
			return ""
		}
		return strconv.FormatInt(n, 10)
	}
	return "bytes=" + bound(r.First) + "-" + bound(r.Last)
}

// ParseRange reads a Range field. It returns nil for one that is malformed or
// in another unit, which a server ignores.
func ParseRange(value string) []Range {
	unit, set, _ := strings.Cut(value, "=")
	if !strings.EqualFold(strings.TrimSpace(unit), "bytes") {
		return nil
	}
	var ranges []Range
	for member := range members([]string{set}) {
		from, to, dash := strings.Cut(member, "-")
		first, hasFirst := digits(from)
		last, hasLast := digits(to)
		switch {
		case dash && hasFirst && hasLast && first <= last:
			ranges = append(ranges, Range{first, last})
		case dash && hasFirst && to == "":
			ranges = append(ranges, Range{first, -1})
		case dash && hasLast && from == "":
			ranges = append(ranges, Range{-1, last})
		default:
			return nil
		}
	}
	return ranges
}

// Resolve returns the bytes that ranges select from a body of that size, in
// the order asked for; none means 416. Ranges that add up to more than the
// body select it once, so that a short request cannot buy a huge reply.
func Resolve(ranges []Range, size int64) []Span {
	var spans []Span
	var total int64
	for _, r := range ranges {
		s := Span{r.First, size}
		if r.First < 0 {
			s.Start = max(size-r.Last, 0)
		} else if r.Last >= 0 {
			s.End = min(r.Last+1, size)
		}
		if s.Start >= s.End {
			continue
		}
		if total += s.End - s.Start; total > size {
			return []Span{{0, size}}
		}
		spans = append(spans, s)
	}
	return spans
}

// ParseContentRange reads the Content-Range of a 206. It refuses one that does
// not state the whole size.
func ParseContentRange(value string) (s Span, size int64, ok bool) {
	unit, rest, _ := strings.Cut(value, " ")
	span, total, _ := strings.Cut(rest, "/")
	from, to, _ := strings.Cut(span, "-")
	first, okFirst := digits(from)
	last, okLast := digits(to)
	size, okSize := digits(total)
	if !strings.EqualFold(unit, "bytes") || !okFirst || !okLast || !okSize || first > last || last >= size {
		return Span{}, 0, false
	}
	return Span{first, last + 1}, size, true
}
