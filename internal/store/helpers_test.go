package store

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fatal is what both testing.TB and rapid.T offer.
type fatal interface {
	Helper()
	Fatalf(string, ...any)
}

func check(t fatal, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

// fakeClock is a wall clock with no monotonic reading.
type fakeClock struct{ offset atomic.Int64 }

func (c *fakeClock) now() time.Time      { return time.Unix(1_800_000_000, c.offset.Load()) }
func (c *fakeClock) add(d time.Duration) { c.offset.Add(int64(d)) }

func open(t testing.TB, o Options) *Store {
	t.Helper()
	if o.Dir == "" {
		o.Dir = t.TempDir()
	}
	if o.MaxSize == 0 {
		o.MaxSize, o.MemorySize = 64<<20, 4<<20
	}
	s, err := Open(o)
	check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func reopen(t testing.TB, s *Store) *Store {
	t.Helper()
	check(t, s.Close())
	o := s.opts
	o.Rule = nil
	return open(t, o)
}

// crashed opens a copy of the directory as kill -9 would leave it now.
func crashed(t testing.TB, s *Store) *Store {
	t.Helper()
	o := s.opts
	o.Dir, o.Rule = t.TempDir(), nil
	s.index.mu.Lock()
	defer s.index.mu.Unlock()
	check(t, os.CopyFS(o.Dir, os.DirFS(s.opts.Dir)))
	return open(t, o)
}

func url(name any) string { return fmt.Sprint("http://origin.test/", name) }
func id(name any) ID      { return IDOf(url(name)) }

func content(name any, size int) []byte {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(name))
	b := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(b)
	return b
}

func meta(name any, size int) Meta {
	return Meta{
		URL: url(name), Status: 200, Size: int64(size), Lifetime: time.Hour, Share: true,
		Header: http.Header{"Etag": {`"1"`}, "Link": {"a", "b"}},
	}
}

func tryPut(s *Store, m Meta, body []byte) (*Entry, error) {
	e, err := s.Create(m)
	if err != nil {
		return nil, err
	}
	w, err := e.Writer(0)
	if err != nil {
		return nil, err
	}
	defer w.Close()
	if _, err := w.Write(body); err != nil {
		return e, err
	}
	return e, w.Finish()
}

func put(t fatal, s *Store, name any, size int) *Entry {
	t.Helper()
	e, err := tryPut(s, meta(name, size), content(name, size))
	check(t, err)
	return e
}

func create(t fatal, s *Store, m Meta) *Entry {
	t.Helper()
	e, err := s.Create(m)
	check(t, err)
	return e
}

// write leaves its writer open.
func write(t fatal, e *Entry, off int, p []byte) *Writer {
	t.Helper()
	w, err := e.Writer(int64(off))
	check(t, err)
	_, err = w.Write(p)
	check(t, err)
	return w
}

func readRange(e *Entry, off, n int) ([]byte, error) {
	b, err := e.Open()
	if err != nil {
		return nil, err
	}
	defer b.Close()
	p := make([]byte, n)
	n, err = b.ReadAt(p, int64(off))
	return p[:n], err
}

func only(t fatal, s *Store, name any) *Entry {
	t.Helper()
	entries := s.Lookup(id(name))
	if len(entries) != 1 {
		t.Fatalf("%v has %d entries, want 1", name, len(entries))
	}
	return entries[0]
}

func wantStored(t fatal, s *Store, name any, size int) {
	t.Helper()
	e := only(t, s, name)
	got, err := readRange(e, 0, size)
	if err != nil || !e.Complete() || !bytes.Equal(got, content(name, size)) {
		t.Fatalf("%v: complete %v, read %d of %d bytes, error %v", name, e.Complete(), len(got), size, err)
	}
}

// wantNoLeak checks that an idle store's files are exactly what it charges for.
func wantNoLeak(t fatal, s *Store) {
	t.Helper()
	var size int64
	files := 0
	check(t, filepath.WalkDir(s.disk.objects, func(_ string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		info, err := d.Info()
		if err == nil {
			size, files = size+info.Size(), files+1
		}
		return err
	}))
	if st := s.Stats(); st.Bytes != size || st.Objects != files || size > st.MaxSize || st.Bytes != s.evictable+st.PinnedBytes {
		t.Fatalf("%d files of %d bytes, %d evictable, but %+v", files, size, s.evictable, st)
	}
}

func pathOf(e *Entry) string { return e.store.disk.path(e.rec.name()) }

func edit(t fatal, path string, change func([]byte) []byte) {
	t.Helper()
	b, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path, change(b), 0o600))
}
