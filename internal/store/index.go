package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"go.etcd.io/bbolt"
)

// The index has one bucket. A 16-byte key is an id; these are the others.
var (
	bucketName = []byte("objects")
	keyClock   = []byte("clock")
	keyPins    = []byte("pins")
)

// A row is a key of the index and its value; nil deletes it.
type row struct{ key, value []byte }

// index is the bbolt file. It is open only while it is read or written, so its
// pages do not stay resident and a disk that comes back needs no special care.
type index struct {
	path string

	mu    sync.Mutex  // held for a whole commit, and guards the rest
	left  fs.FileInfo // the file as we last closed it; nil if it must be checked
	epoch uint32      // the clock's, as last written
}

func rowSum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// read yields every row, in order. The bytes are valid only during the call.
func (x *index) read(yield func(row) error) error {
	return x.use(true, func(db *bbolt.DB) error {
		return db.View(func(tx *bbolt.Tx) error {
			bucket := tx.Bucket(bucketName)
			if bucket == nil {
				return nil
			}
			var last []byte
			return bucket.ForEach(func(key, value []byte) error {
				n := len(value) - 4
				if n < 0 || binary.LittleEndian.Uint32(value[n:]) != rowSum(key, value[:n]) || bytes.Compare(last, key) >= 0 {
					return damage("a row of the index fails its check")
				}
				last = key
				return yield(row{key, value[:n]})
			})
		})
	})
}

// write commits each batch that next returns, until one is empty.
func (x *index) write(next func() []row) error {
	return x.use(false, func(db *bbolt.DB) error {
		db.AllocSize = 64 << 10 // the default would add 16 MiB at a time
		for rows := next(); len(rows) > 0; rows = next() {
			if err := db.Update(func(tx *bbolt.Tx) error { return putRows(tx, rows) }); err != nil {
				return err
			}
		}
		return nil
	})
}

func putRows(tx *bbolt.Tx, rows []row) error {
	bucket, err := tx.CreateBucketIfNotExists(bucketName)
	if err != nil {
		return damage(err.Error())
	}
	bucket.FillPercent = 0.8
	for _, r := range rows {
		if r.value == nil {
			err = bucket.Delete(r.key)
		} else {
			err = bucket.Put(r.key, binary.LittleEndian.AppendUint32(r.value, rowSum(r.key, r.value)))
		}
		if err != nil {
			return damage(err.Error())
		}
	}
	return nil
}

// use opens the index for fn. bbolt trusts its file, so one that we did not
// leave as it is has its pages checked first, and a panic or a fault in the
// mapped file comes back as ErrDamaged.
func (x *index) use(readOnly bool, fn func(*bbolt.DB) error) (err error) {
	left := x.left
	x.left = nil
	now, err := os.Stat(x.path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && left != nil:
		return damage("the index has vanished")
	case errors.Is(err, fs.ErrNotExist) && !readOnly:
	case err != nil:
		return err
	case left == nil || now.Size() != left.Size() || !now.ModTime().Equal(left.ModTime()):
		if err := checkIndexFile(x.path); err != nil {
			return err
		}
	}

	var file *os.File
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			_ = file.Close() // not the database, whose locks may still be held
			err = damage(fmt.Sprint("the index: ", p))
		}
	}()
	db, err := bbolt.Open(x.path, 0o600, &bbolt.Options{
		ReadOnly: readOnly, Timeout: time.Second,
		OpenFile: func(name string, flag int, mode os.FileMode) (f *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	})
	if err != nil {
		if now == nil {
			_ = os.Remove(x.path) // half made, on a full disk
		}
		return err
	}
	if err = errors.Join(fn(db), db.Close()); err == nil {
		x.left, _ = os.Stat(x.path)
	}
	return err
}

// setAside keeps a damaged index for inspection, in place of any earlier one.
func (x *index) setAside() {
	x.left = nil
	_ = os.Rename(x.path, x.path+".damaged") // on a read-only disk, the next commit tries again
}
