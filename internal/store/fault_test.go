package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

// wantRightOrNothing reads all that the store claims to have of an object.
func wantRightOrNothing(t fatal, s *Store, name any, want []byte) (served int) {
	t.Helper()
	for _, e := range s.Lookup(id(name)) {
		got, err := readRange(e, 0, int(e.Extent(0)))
		if !bytes.HasPrefix(want, got) || err == nil && e.Complete() && len(got) != len(want) {
			t.Fatalf("served %d wrong bytes", len(got))
		}
		if err != nil && (!errors.Is(err, ErrDamaged) || s.Lookup(id(name)) != nil) {
			t.Fatalf("%v, and the entry was not dropped as damaged", err)
		}
		served = len(got)
	}
	return served
}

func TestDamagedBodies(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	damages := map[string]func([]byte) []byte{
		"flipped bit": func(b []byte) []byte { b[r.IntN(len(b))] ^= 1 << r.IntN(8); return b },
		"truncated":   func(b []byte) []byte { return b[:r.IntN(len(b))] },
		"zeroed":      func(b []byte) []byte { clear(b[r.IntN(len(b)):]); return b },
		"extended":    func(b []byte) []byte { return append(b, content("junk", 1+r.IntN(100))...) },
	}
	size := func(i int) int { return []int{50, 5000, 150_000}[i%3] }
	for _, kind := range []string{"flipped bit", "truncated", "zeroed", "extended"} {
		for _, keepIndex := range []bool{true, false} {
			s := open(t, Options{})
			for i := range 30 {
				edit(t, pathOf(put(t, s, i, size(i))), damages[kind])
			}
			s.Close()
			if !keepIndex {
				check(t, os.Remove(s.index.path))
			}
			s = reopen(t, s)
			whole := 0
			for i := range 30 {
				if wantRightOrNothing(t, s, i, content(i, size(i))) == size(i) {
					whole++
				}
			}
			if (whole == 30) != (kind == "extended") {
				t.Errorf("%s: %d objects are whole", kind, whole)
			}
			wantNoLeak(t, s)
		}
	}
}

func TestSwappedFilesAreNoticed(t *testing.T) {
	s := open(t, Options{})
	a, b := put(t, s, "a", 100), put(t, s, "b", 100)
	s.Close()
	check(t, os.Rename(pathOf(a), pathOf(b)))
	s = reopen(t, s)
	if s.Lookup(id("a")) != nil || s.Lookup(id("b")) != nil {
		t.Error("a missing or foreign file is served")
	}
	wantNoLeak(t, s)
}

func TestCrashInMidDownload(t *testing.T) {
	s := open(t, Options{})
	want := content("a", 300_000)
	defer write(t, create(t, s, meta("a", len(want))), 0, want[:200_000]).Close()
	defer write(t, create(t, s, meta("unknown", -1)), 0, want).Close()
	s = crashed(t, s)
	if n := wantRightOrNothing(t, s, "a", want); n != 3*blockSize || s.Lookup(id("unknown")) != nil {
		t.Errorf("%d bytes survived, and %+v", n, s.Stats())
	}
	check(t, write(t, only(t, s, "a"), 100_000, want[100_000:]).Finish())
	s = reopen(t, s)
	wantStored(t, s, "a", len(want))
	wantNoLeak(t, s)
}

func TestDamagedIndex(t *testing.T) {
	const objects = 150 // enough for branch pages
	s := open(t, Options{})
	for i := range objects {
		put(t, s, i, 10)
	}
	check(t, s.Pin("site", id(0)))
	s = reopen(t, s)
	s.Close()
	good, err := os.ReadFile(s.index.path)
	check(t, err)

	r := rand.New(rand.NewPCG(3, 4))
	page := os.Getpagesize()
	for round := range 40 {
		bad := bytes.Clone(good)
		at := r.IntN(min(len(bad)/page, 12)) * page
		switch round % 5 {
		case 0:
			bad = bad[:at]
		case 1:
			copy(bad[at+8:], bytes.Repeat([]byte{0xFF}, 64))
		case 2:
			copy(bad[at+r.IntN(page/2):], content(round, 200))
		case 3:
			copy(bad[at+8:at+page], good[r.IntN(len(good)/page)*page+8:])
		case 4:
			bad[at+r.IntN(64)] ^= 1 << r.IntN(8)
		}
		check(t, os.WriteFile(s.index.path, bad, 0o600))
		s = reopen(t, s)
		wantStored(t, s, round, 10)
		if st := s.Stats(); st.Objects != objects || !s.Pinned(id(0)) {
			t.Fatalf("round %d: %+v", round, st)
		}
		s.Close()
		check(t, checkIndexFile(s.index.path))
	}
	if _, err := os.Stat(s.index.path + ".damaged"); err != nil {
		t.Errorf("nothing was set aside: %v", err)
	}
}

func TestIndexDamagedWhileRunningIsRebuilt(t *testing.T) {
	s := open(t, Options{})
	put(t, s, "a", 10)
	check(t, s.Pin("site", id("a")))
	s.commit(false)
	check(t, os.Truncate(s.index.path, 9000))
	put(t, s, "b", 10)
	s.Close()
	rows := 0
	check(t, s.index.read(func(row) error { rows++; return nil }))
	if rows != 4 {
		t.Errorf("%d rows, want two objects, the clock and the pins", rows)
	}
}

func TestPinsSurviveDamageToEitherCopyInTurn(t *testing.T) {
	s := open(t, Options{})
	check(t, s.Pin("site", id("a")))
	for _, name := range []string{"pins", "index.db", "pins", "format"} {
		s.Close()
		edit(t, filepath.Join(s.opts.Dir, name), func(b []byte) []byte { return content("junk", len(b)) })
		if s = reopen(t, s); !s.Pinned(id("a")) {
			t.Fatalf("the pin went with %s", name)
		}
	}
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "format"), fmt.Appendf(nil, formatLine, formatVersion+1), 0o600))
	_, err := Open(Options{Dir: dir, MaxSize: 1 << 20})
	if files, _ := os.ReadDir(dir); err == nil || !strings.Contains(err.Error(), "newer hopcache") || len(files) != 1 {
		t.Errorf("error %v, files %v", err, files)
	}
}

func TestDiskFailsAndRecovers(t *testing.T) {
	s := open(t, Options{MaxSize: 1 << 20})
	put(t, s, "kept", 1000)
	put(t, s, "invalid", 1000)
	var full atomic.Bool
	s.disk.openFile = func(name string, flag int, mode fs.FileMode) (*os.File, error) {
		if full.Load() && flag&(os.O_WRONLY|os.O_RDWR) != 0 {
			return nil, syscall.ENOSPC
		}
		return os.OpenFile(name, flag, mode)
	}
	want := content("a", 200_000)
	e := create(t, s, meta("a", len(want)))
	b, err := e.Open()
	check(t, err)
	w := write(t, e, 0, nil)
	full.Store(true)
	n, err := w.Write(want)
	got := make([]byte, n)
	if _, readErr := b.ReadAt(got, 0); !errors.Is(err, ErrDisk) || n == 0 || readErr != nil || !bytes.HasPrefix(want, got) {
		t.Errorf("wrote %d bytes (%v), and reading them gave %v", n, err, readErr)
	}
	w.Close()
	b.Close()

	_, err = s.Create(meta("b", 1))
	if !errors.Is(err, ErrDisk) || !errors.Is(s.Pin("site", id("b")), ErrDisk) || s.Stats().DiskError == "" {
		t.Errorf("Create on a full disk: %v", err)
	}
	s.Invalidate(id("invalid"))
	runtime.GC()
	if _, trusted := only(t, s, "invalid").Age(); trusted {
		t.Error("Invalidate was forgotten")
	}
	wantStored(t, s, "kept", 1000)

	full.Store(false)
	put(t, s, "b", 1)
	wantNoLeak(t, s)
}

func TestDeletedDirectoryIsMadeAgain(t *testing.T) {
	s := open(t, Options{})
	put(t, s, "a", 100_000)
	check(t, os.RemoveAll(s.opts.Dir))
	if _, err := readRange(only(t, s, "a"), 0, 1); !errors.Is(err, ErrGone) {
		t.Errorf("reading: %v", err)
	}
	if _, err := tryPut(s, meta("b", 1), []byte{1}); !errors.Is(err, ErrDisk) {
		t.Errorf("writing: %v", err)
	}
	put(t, s, "b", 1)
	wantNoLeak(t, s)
}

func TestFilesThatCannotBeDeletedWhileOpen(t *testing.T) {
	s := open(t, Options{})
	e := put(t, s, "a", 100_000)
	b, err := e.Open()
	check(t, err)
	file := e.in
	s.disk.removeFile = func(name string) error {
		if _, err := file.Stat(); err == nil {
			return fs.ErrPermission // as on Windows
		}
		return os.Remove(name)
	}
	e.Remove()
	_, err = b.ReadAt(make([]byte, 100_000), 0)
	check(t, errors.Join(err, b.Close()))
	wantNoLeak(t, s)
}

func TestUnreadableDirectoryCostsNoObjects(t *testing.T) {
	s := open(t, Options{})
	put(t, s, "a", 10)
	s.Close()
	objects, away := s.disk.objects, s.disk.objects+".away"
	check(t, os.Rename(objects, away))
	check(t, os.WriteFile(objects, nil, 0o600)) // fails a listing even for root
	s = reopen(t, s)
	check(t, os.Remove(objects))
	check(t, os.Rename(away, objects))
	wantStored(t, reopen(t, s), "a", 10)
}

func TestCrashUndoesNoRestrictionOnADownload(t *testing.T) {
	s := open(t, Options{})
	const size = 300_000
	for _, name := range []string{"invalid", "private"} {
		defer write(t, create(t, s, meta(name, size)), 0, content(name, size/2)).Close()
	}
	s.Invalidate(id("invalid"))
	private := meta("private", size)
	private.Share = false
	check(t, only(t, s, "private").Update(private))
	s = crashed(t, s)
	for _, name := range []string{"invalid", "private"} {
		if sum, _ := s.Probe(id(name), 0); sum.TTL > 0 {
			t.Errorf("%s is offered as fresh", name)
		}
	}
}

func TestLosingTheLastStateMakesAnObjectStale(t *testing.T) {
	s := open(t, Options{Now: new(fakeClock).now})
	e := put(t, s, "a", 200_000)
	s.Close()
	edit(t, pathOf(e), func(b []byte) []byte { return b[:len(b)-1] })
	s = reopen(t, s)
	wantStored(t, s, "a", 200_000)
	wantAge(t, s, "a", 0, false)
}
