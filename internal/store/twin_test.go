package store

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// A twin is the naive model of an entry: a flag for each byte.
type twin struct {
	name int
	body []byte
	has  []byte // 1 or 0
}

func (tw *twin) complete() bool { return bytes.IndexByte(tw.has, 0) < 0 }

// stretch counts the bytes from off on until one has the flag stop.
func (tw *twin) stretch(off int, stop byte) int {
	if n := bytes.IndexByte(tw.has[off:], stop); n >= 0 {
		return n
	}
	return len(tw.has) - off
}

type twinWriter struct {
	*Writer
	twin *twin
}

// twinStore runs the same steps on a Store and on a list of twins.
type twinStore struct {
	store   *Store
	twins   [2][]*twin // by name, newest first
	writers []twinWriter
}

var twinBytes = content("twin", 400_000)

func (m *twinStore) drop(name int, which func(*twin) bool) {
	m.twins[name] = slices.DeleteFunc(m.twins[name], which)
}

func (m *twinStore) pick(t *rapid.T) (*twin, *Entry) {
	name := rapid.IntRange(0, 1).Draw(t, "name")
	if len(m.twins[name]) == 0 {
		t.Skip("no entry")
	}
	i := rapid.IntRange(0, len(m.twins[name])-1).Draw(t, "entry")
	return m.twins[name][i], m.store.Lookup(id(name))[i]
}

func (m *twinStore) create(t *rapid.T) {
	size := rapid.SampledFrom([]int{1, 100, blockSize, blockSize + 1, 3*blockSize + 7}).Draw(t, "size")
	tw := &twin{name: rapid.IntRange(0, 1).Draw(t, "name"), has: make([]byte, size)}
	tw.body = twinBytes[rapid.IntRange(0, 1000).Draw(t, "version"):][:size]
	m.drop(tw.name, func(old *twin) bool { return !old.complete() })
	m.twins[tw.name] = slices.Insert(m.twins[tw.name], 0, tw)
	m.openWriter(t, tw, create(t, m.store, meta(tw.name, size)))
}

func (m *twinStore) openWriter(t *rapid.T, tw *twin, e *Entry) {
	w, err := e.Writer(int64(rapid.IntRange(0, len(tw.body)).Draw(t, "offset")))
	check(t, err)
	m.writers = append(m.writers, twinWriter{w, tw})
}

func (m *twinStore) write(t *rapid.T) {
	if len(m.writers) == 0 {
		t.Skip("no writer")
	}
	w := m.writers[rapid.IntRange(0, len(m.writers)-1).Draw(t, "writer")]
	tw, off := w.twin, int(w.off)
	end := min(len(tw.body), off+rapid.SampledFrom([]int{1, 1500, 40_000, blockSize, 200_000}).Draw(t, "length"))
	_, err := w.Write(tw.body[off:end])
	check(t, err)
	copy(tw.has[off:], bytes.Repeat([]byte{1}, end-off))
	if tw.complete() && slices.Index(m.twins[tw.name], tw) == 0 {
		m.twins[tw.name] = m.twins[tw.name][:1]
	}
}

func (m *twinStore) closeWriter(t *rapid.T, i int) {
	w := m.writers[i]
	check(t, w.Close())
	m.writers = slices.Delete(m.writers, i, i+1)
	if w.twin.stretch(0, 1) == len(w.twin.has) && !slices.ContainsFunc(m.writers, func(o twinWriter) bool { return o.twin == w.twin }) {
		m.drop(w.twin.name, func(tw *twin) bool { return tw == w.twin })
	}
}

func (m *twinStore) restart(t *rapid.T) {
	for len(m.writers) > 0 {
		m.closeWriter(t, 0)
	}
	wantNoLeak(t, m.store)
	o := m.store.opts
	o.Rule = nil
	check(t, m.store.Close())
	if rapid.Bool().Draw(t, "lose the index") {
		check(t, os.Remove(m.store.index.path))
	}
	var err error
	m.store, err = Open(o)
	check(t, err)
}

func (m *twinStore) compare(t *rapid.T) {
	for name, twins := range m.twins {
		entries := m.store.Lookup(id(name))
		if len(entries) != len(twins) {
			t.Fatalf("%d has %d entries, want %d", name, len(entries), len(twins))
		}
		for i, tw := range twins {
			e := entries[i]
			for _, off := range []int{0, rapid.IntRange(0, len(tw.body)-1).Draw(t, "read")} {
				n := tw.stretch(off, 0)
				if e.Complete() != tw.complete() || e.Extent(int64(off)) != int64(n) || e.Gap(int64(off)) != int64(tw.stretch(off, 1)) {
					t.Fatalf("at %d: complete %v, extent %d, gap %d", off, e.Complete(), e.Extent(int64(off)), e.Gap(int64(off)))
				}
				got, err := readRange(e, off, len(tw.body)-off)
				if !bytes.Equal(got, tw.body[off:off+n]) || errors.Is(err, ErrMissing) != (off+n < len(tw.body)) {
					t.Fatalf("at %d: read %d bytes, want %d; error %v", off, len(got), n, err)
				}
			}
		}
	}
}

func TestAgainstNaiveTwin(t *testing.T) {
	if os.Getenv("HOPCACHE_LONG") == "" {
		check(t, errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "40")))
	}
	rapid.Check(t, func(rt *rapid.T) {
		s, err := Open(Options{Dir: t.TempDir(), MaxSize: 64 << 20, MemorySize: rapid.SampledFrom([]int64{0, 1 << 20}).Draw(rt, "memory")})
		check(rt, err)
		m := &twinStore{store: s}
		defer func() { m.store.Close() }()
		rt.Repeat(map[string]func(*rapid.T){
			"": m.compare, "create": m.create, "write": m.write, "write again": m.write, "write more": m.write, "restart": m.restart,
			"collect": func(*rapid.T) { runtime.GC() },
			"open":    func(t *rapid.T) { tw, e := m.pick(t); m.openWriter(t, tw, e) },
			"update":  func(t *rapid.T) { tw, e := m.pick(t); check(t, e.Update(meta(tw.name, -1))) },
			"close": func(t *rapid.T) {
				if len(m.writers) > 0 {
					m.closeWriter(t, rapid.IntRange(0, len(m.writers)-1).Draw(t, "writer"))
				}
			},
		})
		m.restart(rt)
	})
}
