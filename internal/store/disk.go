package store

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"
)

const (
	formatVersion = 1
	formatLine    = "hopcache store format %d\n"
)

// fileName names an object file.
type fileName struct {
	id     ID
	serial uint64
}

func (n fileName) String() string {
	var raw [24]byte
	copy(raw[:], n.id[:])
	binary.BigEndian.PutUint64(raw[16:], n.serial)
	return hex.EncodeToString(raw[:])
}

func parseFileName(s string) (fileName, bool) {
	var raw [24]byte
	if len(s) != 2*len(raw) {
		return fileName{}, false
	}
	_, err := hex.Decode(raw[:], []byte(s))
	return fileName{ID(raw[:16]), binary.BigEndian.Uint64(raw[16:])}, err == nil
}

// disk is the store's directory, and whether it can be written.
type disk struct {
	dir, objects string
	log          zerolog.Logger
	warnings     zerolog.Logger // a bad disk repeats itself

	// Tests replace these, to imitate faults and Windows.
	openFile   func(string, int, fs.FileMode) (*os.File, error)
	removeFile func(string) error

	failure atomic.Pointer[error] // set from a failed write until a probe succeeds
	probing sync.Mutex

	mu     sync.Mutex
	doomed map[fileName]struct{} // could not be deleted yet
}

func newDisk(dir string, log zerolog.Logger) *disk {
	return &disk{
		dir: dir, objects: filepath.Join(dir, "objects"), log: log,
		warnings: log.Sample(&zerolog.BurstSampler{Burst: 5, Period: time.Minute}),
		openFile: os.OpenFile, removeFile: os.Remove, doomed: map[fileName]struct{}{},
	}
}

func (d *disk) warn(err error, msg string) { d.warnings.Warn().Err(err).Msg(msg) }

func (d *disk) path(name fileName) string {
	return d.objects + string(filepath.Separator) + name.String()
}

func (d *disk) open(name fileName, flag int) (*os.File, error) {
	// O_NONBLOCK means nothing to a regular file, but saves the runtime four
	// system calls in setting and clearing it.
	return d.openFile(d.path(name), flag|syscall.O_NONBLOCK, 0o600)
}

func (d *disk) read(name fileName, withBody bool) (contents, error) {
	f, err := d.open(name, os.O_RDONLY)
	if err != nil {
		return contents{}, err
	}
	defer f.Close()
	length, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return contents{}, err
	}
	return readContents(f, length, name, withBody)
}

// list returns the object files. Anything else in the directory is not ours.
func (d *disk) list() ([]fileName, error) {
	dir, err := os.Open(d.objects)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	var files []fileName
	for {
		names, err := dir.Readdirnames(1024)
		if len(files)+len(names) > cap(files) {
			files = slices.Grow(files, len(files)+len(names)) // append would copy it three times as often
		}
		for _, s := range names {
			if name, ok := parseFileName(s); ok {
				files = append(files, name)
			}
		}
		if errors.Is(err, io.EOF) {
			return files, nil
		} else if err != nil {
			return files, err
		}
	}
}

// remove deletes a file now or, failing that, at a later retryRemovals.
func (d *disk) remove(name fileName) {
	err := d.removeFile(d.path(name))
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		delete(d.doomed, name)
	} else {
		d.doomed[name] = struct{}{}
	}
}

func (d *disk) retryRemovals() {
	d.mu.Lock()
	names := slices.Collect(maps.Keys(d.doomed))
	d.mu.Unlock()
	for _, name := range names {
		d.remove(name)
	}
}

// checkFormat refuses a directory from a later version, before anything is
// written. A missing or damaged marker is replaced: each file has its own checks.
func (d *disk) checkFormat() error {
	if version := d.format(); version > formatVersion {
		return fmt.Errorf("the cache in %s has format %d, from a newer hopcache, and this one reads format %d: "+
			"upgrade hopcache, or delete that directory", d.dir, version, formatVersion)
	}
	if err := d.probe(); err != nil {
		_ = d.fail(err)
	}
	return nil
}

func (d *disk) format() (version int) {
	text, _ := os.ReadFile(filepath.Join(d.dir, "format"))
	if _, err := fmt.Sscanf(string(text), formatLine, &version); err != nil {
		return 0
	}
	return version
}

// probe makes whatever the directory lacks, and tries writing a block.
func (d *disk) probe() error {
	if err := os.MkdirAll(d.objects, 0o700); err != nil {
		return err
	}
	if d.format() != formatVersion {
		if err := d.replace("format", fmt.Appendf(nil, formatLine, formatVersion)); err != nil {
			return err
		}
	}
	path := filepath.Join(d.dir, "probe")
	f, err := d.openFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	clear(buf[:])
	_, err = f.Write(buf[:])
	return errors.Join(err, f.Close(), d.removeFile(path))
}

// replace swaps a small file's content, all or nothing.
func (d *disk) replace(name string, content []byte) error {
	path := filepath.Join(d.dir, name)
	f, err := d.openFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		_ = os.Remove(path + ".new")
	}
	return err
}

// fail turns caching off, and returns err as an ErrDisk.
func (d *disk) fail(err error) error {
	if !errors.Is(err, ErrDisk) {
		err = fmt.Errorf("%w: %w", ErrDisk, err)
	}
	if d.failure.Swap(&err) == nil {
		d.warn(err, "caching is off until the disk can be written; requests are still served")
	}
	return err
}

// writable returns nil unless a write has failed and a probe still does.
func (d *disk) writable() error {
	failure := d.failure.Load()
	if failure == nil {
		return nil
	}
	if !d.probing.TryLock() {
		return *failure
	}
	defer d.probing.Unlock()
	if err := d.probe(); err != nil {
		return d.fail(err)
	}
	d.failure.Store(nil)
	d.warnings.Info().Msg("the disk can be written again; caching is on")
	return nil
}
