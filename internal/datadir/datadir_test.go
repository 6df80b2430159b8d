package datadir

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func open(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func write(t *testing.T, name, text string) {
	t.Helper()
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func TestKeyIsMadeOnceAndKeptPrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "data")
	d := open(t, path)
	key, made, err := d.Key()
	if err != nil || !made || !d.New || d.Unwritable != nil {
		t.Fatalf("first run: made %v, %v, %+v", made, err, d)
	}
	if info, err := os.Stat(d.Path(keyFile)); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("the key file is %v, %v", info.Mode(), err)
	}
	_ = d.Close()
	d = open(t, path)
	if again, made, err := d.Key(); err != nil || made || d.New || again != key {
		t.Errorf("second run: made %v, same %v, %v", made, again == key, err)
	}
}

func TestDamagedKeyIsNotReplaced(t *testing.T) {
	d := open(t, t.TempDir())
	write(t, d.Path(keyFile), "half a key")
	_, _, err := d.Key()
	wantError(t, err, "delete the file to start a new group")
}

func TestOneNodeAtATime(t *testing.T) {
	path := t.TempDir()
	d := open(t, path)
	d.SetAddress("127.0.0.1:99")
	_, err := Open(path)
	wantError(t, err, "locked by another hopcache, at 127.0.0.1:99")
	if Idle(path) || Address(path) != "127.0.0.1:99" {
		t.Error("the running node was not found")
	}
	_ = d.Close()
	write(t, d.Path(addressFile), "127.0.0.1:99") // as after kill -9
	if !Idle(path) || Address(path) != "" {
		t.Error("a node that has gone was found")
	}
	open(t, path)
}

func TestFormat(t *testing.T) {
	path := t.TempDir()
	write(t, filepath.Join(path, formatFile), "2\n")
	_, err := Open(path)
	wantError(t, err, "upgrade")
	write(t, filepath.Join(path, formatFile), "\x00\x00")
	if data, _ := os.ReadFile(open(t, path).Path(formatFile)); string(data) != "1\n" {
		t.Errorf("a damaged format file became %q", data)
	}
}

func TestUnwritablePlaceStillOpens(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	write(t, file, "")
	_, err := Open(file)
	wantError(t, err, "is a file")

	// Not even root can make a directory under a file.
	d := open(t, filepath.Join(file, "data"))
	if _, made, err := d.Key(); err != nil || !made || d.Unwritable == nil {
		t.Errorf("made %v, %v, unwritable %v", made, err, d.Unwritable)
	}
}
