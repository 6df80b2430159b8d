// Package datadir owns a node's data directory: its lock, its format version
// and the group key. The cache, the CA and the pins live in it, each in a place
// of its own, so that damage to one never costs another.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"hopcache/internal/config"
	"hopcache/internal/textfile"
)

// format is the version of the directory's layout.
const format = 1

const (
	lockFile    = "lock"
	formatFile  = "format"
	keyFile     = "group.key"
	addressFile = "address"
)

// Dir is an open data directory.
type Dir struct {
	path string
	lock *flock.Flock // nil if the disk would not take a lock file

	// New is true if no node has run here before.
	New bool
	// Unwritable says why nothing could be written, and is nil if all is well.
	// The node then runs on what is already there.
	Unwritable error
}

// Open creates the directory if need be and locks it. A full or read-only disk
// is no error; see [Dir.Unwritable].
func Open(path string) (*Dir, error) {
	if path == "" {
		return nil, errors.New("this user has no home directory to keep the cache in; name a directory with --data-dir")
	}
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("the data directory %s is a file; name a directory with --data-dir", path)
	}
	d := &Dir{path: path, Unwritable: os.MkdirAll(path, 0o700)}
	if _, err := os.ReadDir(path); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("the data directory %s belongs to another user; run as that user, or name another with --data-dir", path)
	}
	lock := flock.New(d.Path(lockFile))
	switch got, err := tryLock(lock); {
	case err != nil:
		// A read-only disk without a lock file has no writer to keep out.
		d.note(err)
	case !got:
		return nil, lockedError(path)
	default:
		d.lock = lock
	}
	if err := d.checkFormat(); err != nil {
		_ = lock.Close()
		return nil, err
	}
	return d, nil
}

// tryLock outwaits [Idle], which holds the lock for an instant.
func tryLock(lock *flock.Flock) (got bool, err error) {
	for range 10 {
		if got, err = lock.TryLock(); got || err != nil {
			break
		}
		time.Sleep(20 * time.Millisecond)
	}
	return got, err
}

func lockedError(path string) error {
	owner := "another hopcache"
	if addr := Address(path); addr != "" {
		owner += ", at " + addr
	}
	return fmt.Errorf("the data directory %s is locked by %s; stop it, or give this one its own --data-dir and --listen", path, owner)
}

func (d *Dir) note(err error) {
	if d.Unwritable == nil {
		d.Unwritable = err
	}
}

func (d *Dir) checkFormat() error {
	data, err := os.ReadFile(d.Path(formatFile))
	d.New = errors.Is(err, fs.ErrNotExist)
	found, err := strconv.Atoi(strings.TrimSpace(string(data)))
	if err == nil && found > format {
		return fmt.Errorf("the data directory %s has format %d, and this hopcache knows up to %d; upgrade it, or name another with --data-dir", d.path, found, format)
	}
	if found != format {
		// New, or damaged: each part also carries a version of its own.
		d.note(WriteFile(d.Path(formatFile), fmt.Appendln(nil, format)))
	}
	return nil
}

// Path returns the path of a file or directory in d.
func (d *Dir) Path(name string) string { return filepath.Join(d.path, name) }

// Key returns the stored group key, and makes one if there is none. A new key
// that cannot be stored is still returned, and noted in [Dir.Unwritable].
func (d *Dir) Key() (key config.Key, made bool, err error) {
	key, err = ReadKey(d.path)
	if err == nil {
		// A copy or a restored backup often comes back readable by all.
		_ = os.Chmod(d.Path(keyFile), 0o600)
		return key, false, nil
	}
	if _, statErr := os.Lstat(d.Path(keyFile)); statErr == nil {
		return key, false, err // a new key would silently leave the group
	}
	key = config.NewKey()
	d.note(WriteFile(d.Path(keyFile), []byte(key.Reveal()+"\n")))
	return key, true, nil
}

// ReadKey returns the key stored in a data directory, without locking it.
func ReadKey(dir string) (config.Key, error) {
	name := filepath.Join(dir, keyFile)
	text, err := textfile.Read(name)
	if err != nil {
		return config.Key{}, err
	}
	key, err := config.ParseKey(text)
	if err != nil {
		return key, fmt.Errorf("%s: %w; or delete the file to start a new group", name, err)
	}
	return key, nil
}

// SetAddress records where the node listens, so that commands can find it.
func (d *Dir) SetAddress(addr string) {
	d.note(WriteFile(d.Path(addressFile), []byte(addr+"\n")))
}

// Address returns where the node on a data directory listens, or "" if none is
// running or its files cannot be read.
func Address(dir string) string {
	data, err := os.ReadFile(filepath.Join(dir, addressFile))
	if err != nil || Idle(dir) { // kill -9 leaves the file behind
		return ""
	}
	return strings.TrimSpace(string(data))
}

// Idle reports whether it is certain that no node runs on a data directory.
func Idle(dir string) bool {
	lock := flock.New(filepath.Join(dir, lockFile), flock.SetFlag(os.O_RDONLY))
	got, err := lock.TryRLock()
	_ = lock.Close()
	return got || errors.Is(err, fs.ErrNotExist)
}

// Close releases the directory.
func (d *Dir) Close() error {
	if d.lock == nil {
		return nil
	}
	_ = os.Remove(d.Path(addressFile))
	return d.lock.Close()
}

// WriteFile replaces a file with mode 0600, so that a power cut leaves either
// the old content or the new. The caller is the file's only writer.
func WriteFile(name string, data []byte) error {
	temp := name + ".new" // a fixed name, so that crashes leave no pile of them
	_ = os.Remove(temp)
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(temp, name)
	}
	if err != nil {
		_ = os.Remove(temp)
		return err
	}
	// Not every system can sync a directory, and the data is safe either way.
	if dir, err := os.Open(filepath.Dir(name)); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
	return nil
}
