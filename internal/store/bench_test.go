package store

import (
	"fmt"
	"testing"

	"hopcache/replacement"
)

func BenchmarkMiss(b *testing.B) {
	s := open(b, Options{MaxSize: 32 << 20, MemorySize: 16 << 20})
	body := content("a", 32<<10)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		_, err := tryPut(s, meta(i, len(body)), body)
		check(b, err)
	}
}

func BenchmarkScale(b *testing.B) {
	for _, n := range []int{10_000, 100_000} {
		o := Options{Dir: b.TempDir(), MaxSize: int64(n) * 4096, MemorySize: 16 << 20}
		start := func(b *testing.B) *Store {
			var err error
			o.Rule, err = replacement.New("w", replacement.Options{})
			check(b, err)
			s, err := Open(o)
			check(b, err)
			return s
		}
		s := start(b)
		ids := make([]ID, n)
		for i := range n {
			ids[i] = put(b, s, i, 1024).rec.slot.id
		}
		s.Close()
		b.Run(fmt.Sprint("start/", n), func(b *testing.B) {
			for b.Loop() {
				start(b).Close()
			}
		})
		s = start(b)
		b.Run(fmt.Sprint("hit/", n), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				s.Touch(ids[i%n])
				s.Lookup(ids[i%n])[0].Bytes()
			}
		})
		b.Run(fmt.Sprint("evict/", n), func(b *testing.B) {
			for i := n; b.Loop(); i++ {
				put(b, s, i, 1024)
			}
		})
		s.Close()
	}
}
