package store

import (
	"bytes"
	"errors"
	"io"
	"os"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"hopcache/replacement"
)

func TestRoundTrip(t *testing.T) {
	sizes := []int{0, 1, blockSize - 1, blockSize, blockSize + 1, 3 * blockSize, maxHotBody + 1}
	s := open(t, Options{})
	for _, size := range sizes {
		put(t, s, size, size)
		_, err := tryPut(s, meta(-size-1, -1), content(-size-1, size))
		check(t, err)
	}
	for _, s := range []*Store{crashed(t, s), reopen(t, s)} {
		for _, size := range sizes {
			for _, name := range []int{size, -size - 1} {
				wantStored(t, s, name, size)
				e := only(t, s, name)
				if want := meta(name, size); !reflect.DeepEqual(*e.Meta(), want) {
					t.Errorf("got %+v, want %+v", e.Meta(), want)
				}
				if b, ok := e.Bytes(); ok != (size <= maxHotBody) || ok && !bytes.Equal(b, content(name, size)) {
					t.Errorf("Bytes of %d: %d bytes, %v", size, len(b), ok)
				}
				if _, err := readRange(e, size, 1); !errors.Is(err, io.EOF) {
					t.Errorf("past the end of %d: %v", size, err)
				}
			}
		}
		wantNoLeak(t, s)
	}
}

func TestHotHitDoesNotAllocate(t *testing.T) {
	s := open(t, Options{})
	put(t, s, "a", 100_000)
	key := id("a")
	if n := testing.AllocsPerRun(100, func() {
		s.Touch(key)
		e := s.Lookup(key)[0]
		e.Age()
		if _, ok := e.Bytes(); !ok {
			t.Error("not hot")
		}
	}); n != 0 {
		t.Errorf("%v allocations for each hit", n)
	}
}

func TestMemoryIsBoundedAndEntriesKeepTheirIdentity(t *testing.T) {
	s := open(t, Options{MaxSize: 64 << 20, MemorySize: 64 << 10})
	held := put(t, s, "held", 10)
	for i := range 50 {
		put(t, s, i, 10_000).Bytes()
	}
	runtime.GC()
	if only(t, s, "held") != held {
		t.Error("one file has two Entries")
	}
	for i := range 50 {
		wantStored(t, s, i, 10_000)
	}
	if used := s.Stats().MemoryBytes; used > 64<<10 || used < 32<<10 {
		t.Errorf("%d bytes in memory", used)
	}
}

func TestSlowClientsCannotHoldUnboundedBodies(t *testing.T) {
	s := open(t, Options{MaxSize: 64 << 20, MemorySize: 1 << 20})
	var held [][]byte
	for i := range 12 {
		if b, ok := put(t, s, i, 400<<10).Bytes(); ok {
			held = append(held, b)
		}
	}
	if len(held) != 5 {
		t.Errorf("%d bodies of 400 KiB are alive, want the 5 that fit in twice the limit", len(held))
	}
	runtime.KeepAlive(held)
}

func TestReadWhileWriting(t *testing.T) {
	s := open(t, Options{})
	want := content("a", 300_000)
	e := create(t, s, meta("a", -1))
	b, err := e.Open()
	check(t, err)
	defer b.Close()
	w := write(t, e, 0, nil)
	for off := 0; off < len(want); off += 1500 {
		if off == 150_000 {
			e.Remove()
		}
		_, err := w.Write(want[off : off+1500])
		check(t, err)
		got := make([]byte, 2000)
		n, err := b.ReadAt(got, int64(off))
		if !errors.Is(err, ErrMissing) || !bytes.Equal(got[:n], want[off:off+1500]) || e.Extent(0) != int64(off+1500) {
			t.Fatalf("at %d: %d bytes, %v", off, n, err)
		}
	}
	check(t, w.Finish())
	check(t, b.Close())
	if s.Lookup(id("a")) != nil {
		t.Error("a removed entry came back")
	}
	wantNoLeak(t, s)
}

func TestRangeOfAHugeVideoTakesOnlyItsOwnSpace(t *testing.T) {
	s := open(t, Options{MaxSize: 1 << 20})
	m := meta("video", 0)
	m.Size = 8 << 30
	w, err := create(t, s, m).Writer(m.Size - 1000)
	check(t, err)
	_, err = w.Write(content("end", 1000))
	check(t, errors.Join(err, w.Finish()))
	s = reopen(t, s)
	if e := only(t, s, "video"); e.Extent(m.Size-1000) != 1000 || e.Gap(5) != m.Size-1005 || s.Stats().Bytes > 2000 {
		t.Errorf("extent %d, gap %d, %+v", e.Extent(m.Size-1000), e.Gap(5), s.Stats())
	}
	wantNoLeak(t, s)
}

func TestWrongLengthsNeverComplete(t *testing.T) {
	s := open(t, Options{})
	for name, size := range map[string]int{"short": 99, "long": 101} {
		if e, err := tryPut(s, meta(name, 100), content(name, size)); err == nil || e.Complete() {
			t.Errorf("%s body: error %v, complete %v", name, err, e.Complete())
		}
	}
	check(t, write(t, create(t, s, meta("cut", -1)), 0, content("cut", 100_000)).Close())
	if s.Lookup(id("cut")) != nil {
		t.Error("a cut body of unknown length was kept")
	}
	wantNoLeak(t, s)
}

func TestOldCopyStaysUntilTheNewOneIsComplete(t *testing.T) {
	s := open(t, Options{})
	old := put(t, s, "a", 200_000)
	b, err := old.Open()
	check(t, err)
	defer b.Close()
	check(t, write(t, create(t, s, meta("a", 10)), 0, []byte("x")).Close())
	newer := create(t, s, meta("a", 10))
	w := write(t, newer, 0, []byte("01234"))
	if got := s.Lookup(id("a")); len(got) != 2 || got[0] != newer || got[1] != old {
		t.Fatalf("got %d entries, want the newest partial one and the old one", len(got))
	}
	_, err = w.Write([]byte("56789"))
	check(t, errors.Join(err, w.Close()))
	if only(t, s, "a") != newer {
		t.Error("the old copy won")
	}
	got := make([]byte, 200_000)
	if _, err := b.ReadAt(got, 0); err != nil || !bytes.Equal(got, content("a", len(got))) {
		t.Errorf("reading the replaced copy: %v", err)
	}
}

func TestVariantsAreBounded(t *testing.T) {
	s := open(t, Options{})
	for i := range 2 * maxVariants {
		m := meta("a", 1)
		m.Variant = url(i)
		_, err := tryPut(s, m, []byte{byte(i)})
		check(t, err)
	}
	s = reopen(t, s)
	if got := s.Lookup(id("a")); len(got) != maxVariants || got[0].Meta().Variant != url(2*maxVariants-1) {
		t.Errorf("%d variants", len(got))
	}
	if n := s.Remove(id("a")); n != maxVariants {
		t.Errorf("removed %d", n)
	}
	wantNoLeak(t, s)
}

func TestUpdatesPersistInBoundedSpace(t *testing.T) {
	s := open(t, Options{})
	e := put(t, s, "a", 1000)
	s.commit(false)
	for i := range 200 {
		m := meta("a", 1000)
		m.Header.Set("Pad", strings.Repeat("x", i*37%200))
		m.Lifetime = time.Duration(i) * time.Minute
		check(t, e.Update(m))
		if info, err := os.Stat(pathOf(e)); err != nil || info.Size() > 2500 {
			t.Fatalf("after %d updates: %v, %v", i, info, err)
		}
	}
	wantNoLeak(t, s)
	s = crashed(t, s)
	wantStored(t, s, "a", 1000)
	if sum, _ := s.Probe(id("a"), 0); only(t, s, "a").Meta().Lifetime != 199*time.Minute || sum.TTL < 198*time.Minute {
		t.Errorf("the last update was lost: %+v", sum)
	}
	wantNoLeak(t, s)
}

func TestProbeAndKeys(t *testing.T) {
	s := open(t, Options{Now: new(fakeClock).now})
	private := meta("private", 1)
	private.Share = false
	_, err := tryPut(s, private, []byte("x"))
	check(t, err)
	m := meta("", 100)
	m.URL, m.Offline, m.Age = "https://origin.test/", true, time.Minute
	defer write(t, create(t, s, m), 10, make([]byte, 20)).Close()

	s.mu.Lock() // as while the rule picks a victim
	defer s.mu.Unlock()
	want := Summary{TTL: 59 * time.Minute, Size: 100, Arriving: true, Offline: true, TLS: true}
	for off, held := range map[int64]bool{-1: false, 9: false, 10: true, 29: true, 30: false} {
		if got, ok := s.Probe(IDOf(m.URL), off); ok != held || ok && got != want {
			t.Errorf("at %d: %+v, %v", off, got, ok)
		}
	}
	if _, ok := s.Probe(id("private"), 0); ok {
		t.Error("a private entry was offered")
	}
	var keys []ID
	for key := range s.Keys {
		keys = append(keys, key)
	}
	if len(keys) != 1 || keys[0] != IDOf(m.URL) {
		t.Errorf("keys: %x", keys)
	}
}

func TestList(t *testing.T) {
	rule, err := replacement.New("w", replacement.Options{})
	check(t, err)
	s := open(t, Options{Rule: rule, MaxSize: 1 << 20})
	for i := range 12 {
		put(t, s, i, 100+i)
	}
	s.Touch(id(3))
	check(t, s.Pin("site", id(10)))
	runtime.GC()
	list, total := s.List(Filter{}, Page{Limit: 2})
	if total != 12 || len(list) != 2 || list[0].Meta.URL != url(3) || list[0].Terms == nil || list[1].Size != 111 {
		t.Errorf("%d: %+v", total, list)
	}
	list, total = s.List(Filter{URL: func(u string) bool { return strings.HasPrefix(u, url(1)) }}, Page{Offset: 1})
	if total != 3 || len(list) != 2 || !list[0].Pinned {
		t.Errorf("%d: %+v", total, list)
	}
	if _, total = s.List(Filter{Pinned: true}, Page{}); total != 1 {
		t.Errorf("%d pinned", total)
	}
}

func TestEntriesNeverWrittenAreSwept(t *testing.T) {
	s := open(t, Options{})
	create(t, s, meta("a", 10))
	s.dropUnwritten()
	only(t, s, "a")
	s.dropUnwritten()
	wantNoLeak(t, s)
}

func TestConcurrentUse(t *testing.T) {
	var s *Store
	reenter := func(id ID) { s.Probe(id, 0); s.Touch(id); s.Lookup(id) }
	s = open(t, Options{MaxSize: 1 << 20, MemorySize: 256 << 10, OnStored: reenter, OnEvicted: reenter})
	var bodies [24][]byte
	for i := range bodies {
		bodies[i] = content(i, 1+i*7001)
	}
	var wg sync.WaitGroup
	for g := range 6 {
		wg.Go(func() {
			for i := range 250 {
				name := (i*7 + g*i/3) % len(bodies)
				want := bodies[name]
				entries := s.Lookup(id(name))
				if len(entries) == 0 {
					if e, err := s.Create(meta(name, len(want))); err == nil {
						entries = append(entries, e)
					}
				}
				for _, e := range entries {
					off := len(want) / 3 * (i % 3)
					if w, err := e.Writer(int64(off)); err == nil {
						_, _ = w.Write(want[off:]) // it may find no room
						w.Close()
					}
					got, err := readRange(e, off, int(e.Extent(int64(off))))
					if b, ok := e.Bytes(); ok && !bytes.Equal(b, want) || !bytes.HasPrefix(want[off:], got) || err != nil && !errors.Is(err, ErrGone) {
						t.Errorf("object %d: wrong bytes, or %v", name, err)
					}
					switch i % 23 {
					case 0:
						s.Remove(id(name))
					case 1:
						s.Invalidate(id(name))
					case 2:
						_ = e.Update(meta(name, len(want))) // it may be gone
					case 3:
						s.List(Filter{}, Page{Limit: 3})
					}
				}
			}
		})
	}
	wg.Wait()
	wantNoLeak(t, s)
	if st := s.Stats(); st.Damaged != 0 || st.Evictions == 0 {
		t.Errorf("%+v", st)
	}
}
