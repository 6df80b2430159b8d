package store

import (
	"bytes"
	"os"
	"reflect"
	"testing"
)

func FuzzObjectFile(f *testing.F) {
	s := open(f, Options{})
	partial := create(f, s, meta("a", 100))
	check(f, write(f, partial, 50, []byte("half")).Close())
	add := func(e *Entry) {
		file, err := os.ReadFile(pathOf(e))
		check(f, err)
		f.Add(file, e.rec.serial)
		f.Add(file[:len(file)-5], e.rec.serial)
	}
	add(partial)
	add(put(f, s, "a", 20))
	f.Fuzz(func(t *testing.T, file []byte, serial uint64) {
		c, err := readContents(bytes.NewReader(file), int64(len(file)), fileName{id("a"), serial}, true)
		if err == nil && (c.tail > c.end || c.end > int64(len(file)) || c.runs.spans().end() > c.state.meta.Size) {
			t.Errorf("accepted %+v", c.layout)
		}
	})
}

// FuzzState reaches behind the checksum, which FuzzObjectFile seldom passes.
func FuzzState(f *testing.F) {
	f.Add(appendState(nil, &state{meta: meta("a", 100)}, runs{{0, 10, 0}, {50, 50, 26}}, 0)[frameHeader:])
	f.Fuzz(func(t *testing.T, payload []byte) {
		const pos = 1 << 20
		st, rs, err := parseState(payload, pos)
		if err != nil {
			return
		}
		for _, r := range rs {
			if b, ok := rs.find(r.off + r.n - 1); !ok || b.n > blockSize || b.pos+frameHeader+b.n > pos {
				t.Errorf("run %v has its last block at %v", r, b)
			}
		}
		again, againRuns, err := openState(appendState(nil, st, rs, 7), pos, 7)
		if err != nil || !reflect.DeepEqual(st, again) || !reflect.DeepEqual(rs, againRuns) {
			t.Errorf("%+v came back as %+v, %v", st, again, err)
		}
	})
}

func FuzzIndexRow(f *testing.F) {
	s := open(f, Options{})
	put(f, s, "a", 1)
	f.Add(appendSlot(nil, s.slots[id("a")]))
	f.Fuzz(func(t *testing.T, value []byte) {
		s := &Store{slots: map[ID]*slot{}}
		d := decoder{rest: value}
		if s.readSlot(ID{}, &d); !d.bad && s.used < int64(s.entries) {
			t.Errorf("%d entries are charged %d bytes", s.entries, s.used)
		}
	})
}

func FuzzIndexFile(f *testing.F) {
	s := open(f, Options{})
	for i := range 100 {
		put(f, s, i, 1)
	}
	s.Close()
	good, err := os.ReadFile(s.index.path)
	check(f, err)
	f.Add(uint16(0), []byte{})
	f.Add(uint16(4*4096+8), []byte{1, 0, 1, 0})
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		bad := bytes.Clone(good)
		copy(bad[int(at)%len(bad):], patch)
		x := &index{path: s.index.path}
		check(t, os.WriteFile(x.path, bad, 0o600))
		rows := 0
		err := x.read(func(row) error { rows++; return nil })
		if err == nil && rows > 101 || err != nil && bytes.Equal(bad, good) {
			t.Errorf("%d rows, error %v", rows, err)
		}
	})
}

func FuzzPins(f *testing.F) {
	f.Add(appendPin(nil, "site", id("a")), "http://origin.test/\n")
	f.Fuzz(func(t *testing.T, before []byte, set string) {
		found := false
		parsePins(appendPin(before, set, id("b")), func(s string, i ID) { found = s == set && i == id("b") })
		if !found {
			t.Error("what came before hid a pin")
		}
	})
}
