package store

import (
	"errors"
	"slices"
	"testing"

	"hopcache/replacement"
)

func TestSmallCacheEvictsInOrder(t *testing.T) {
	var evicted, stored []ID
	s := open(t, Options{
		MaxSize:  512 << 10,
		OnStored: func(id ID) { stored = append(stored, id) }, OnEvicted: func(id ID) { evicted = append(evicted, id) },
	})
	for i := range 5 {
		put(t, s, i, 100<<10)
	}
	s.Touch(id(0))
	put(t, s, 5, 100<<10)
	if !slices.Equal(evicted, []ID{id(1)}) || len(stored) != 6 {
		t.Errorf("evicted %x; %d stored", evicted, len(stored))
	}
	wantNoLeak(t, s)
}

func TestOversizedObjectsDoNotFlushTheCache(t *testing.T) {
	for size, left := range map[int]int{4 << 20: 70, -1: 45} {
		s := open(t, Options{MaxSize: 1 << 20})
		for i := range 100 {
			put(t, s, i, 10_000)
		}
		if _, err := tryPut(s, meta("big", size), make([]byte, 4<<20)); !errors.Is(err, ErrTooLarge) {
			t.Errorf("size %d: %v", size, err)
		}
		if n := s.Stats().Objects; n < left || s.Fits(4<<20) || !s.Fits(1000<<10) {
			t.Errorf("size %d left %d objects", size, n)
		}
		wantNoLeak(t, s)
	}
}

func TestEntryCountIsBounded(t *testing.T) {
	s := open(t, Options{MaxSize: 4 << 20})
	for i := range s.maxEntries() + 10 {
		put(t, s, i, 0)
	}
	if n := s.Stats().Objects; n != s.maxEntries() {
		t.Errorf("%d objects", n)
	}
}

func TestFragmentsAreBounded(t *testing.T) {
	s := open(t, Options{})
	e := create(t, s, meta("a", 1<<20))
	first := write(t, e, 0, nil) // while it is open, closing another writes no state
	var err error
	pieces := 0
	for ; err == nil && pieces < 2*maxFragments; pieces++ {
		var w *Writer
		if w, err = e.Writer(int64(2 * pieces)); err == nil {
			_, err = w.Write([]byte{1})
			w.Close()
		}
	}
	first.Close()
	if !errors.Is(err, ErrTooLarge) || pieces < maxFragments {
		t.Errorf("after %d pieces: %v", pieces, err)
	}
	wantNoLeak(t, s)
}

func TestPins(t *testing.T) {
	s := open(t, Options{MaxSize: 1 << 20})
	check(t, s.Pin("site", id("before")))
	put(t, s, "before", 300_000)
	put(t, s, "after", 300_000)
	check(t, s.Pin("site", id("after")))
	check(t, s.Pin("other\n\"set\"", id("after")))
	check(t, s.Pin("site", id("huge")))
	if _, err := s.Create(meta("huge", 500_000)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("a pin that cannot fit: %v", err)
	}
	flood := func() {
		for i := range 30 {
			put(t, s, i, 50_000)
		}
	}
	s = crashed(t, s)
	flood()
	wantStored(t, s, "before", 300_000)
	if pins := s.Pins(); len(pins) != 2 || pins[1].Objects != 3 || pins[1].Stored != 2 || pins[1].Bytes != s.Stats().PinnedBytes {
		t.Errorf("%+v", pins)
	}

	s.commit(false)
	s.Unpin("site", func(kept ID) bool { return kept == id("huge") })
	s = crashed(t, s)
	flood()
	wantStored(t, s, "after", 300_000)
	if s.Lookup(id("before")) != nil || s.Pinned(id("before")) || !s.Pinned(id("huge")) {
		t.Error("Unpin did not last")
	}
	put(t, s, "after", 1000)
	s = reopen(t, s)
	wantStored(t, s, "after", 1000)
	wantNoLeak(t, s)
}

func TestLoweredLimitAppliesAtTheStart(t *testing.T) {
	s := open(t, Options{})
	for i := range 10 {
		put(t, s, i, 100_000)
	}
	s.Close()
	s = open(t, Options{Dir: s.opts.Dir, MaxSize: 250_000})
	wantStored(t, s, 9, 100_000)
	wantNoLeak(t, s)
}

func TestPopularitySurvivesARestart(t *testing.T) {
	for _, name := range []string{"w", "lru"} {
		s := open(t, Options{MaxSize: 1 << 20})
		for i := range 100 {
			s.Touch(id(i))
			put(t, s, i, 10_000)
		}
		for i := range 100 {
			s.Touch(id(i % 10))
		}
		s.Close()
		rule, err := replacement.New(name, replacement.Options{})
		check(t, err)
		s = open(t, Options{Dir: s.opts.Dir, MaxSize: 1 << 20, Rule: rule})
		for i := 100; i < 180; i++ {
			s.Touch(id(i))
			put(t, s, i, 10_000)
		}
		for i := range 10 {
			wantStored(t, s, i, 10_000)
		}
	}
}
