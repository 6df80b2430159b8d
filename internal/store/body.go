package store

import (
	"fmt"
	"io"
	"os"
	"sync"
)

// Body reads an entry's bytes, verifying each block. It sees later writes, and
// stays readable after the entry has been evicted or replaced.
type Body struct {
	entry *Entry
	whole []byte // set if the body was in memory; the file is then not used

	mu     sync.Mutex // guards the rest
	buf    *buffer
	data   []byte // the last block read, in buf
	off    int64  // of data
	closed bool
}

// Open returns a reader for the body. It must be closed.
func (e *Entry) Open() (*Body, error) {
	if b := e.body.Load(); b != nil {
		return &Body{entry: e, whole: *b}, nil
	}
	var fx effects
	defer e.store.notify(&fx)
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.acquire(false, &fx); err != nil {
		return nil, err
	}
	return &Body{entry: e}, nil
}

// ReadAt implements io.ReaderAt, and never waits for bytes to arrive. It stops
// with io.EOF at the body's end, with ErrMissing at a gap, and with ErrDamaged
// before a block that fails its check.
func (b *Body) ReadAt(p []byte, off int64) (int, error) {
	var fx effects
	defer b.entry.store.notify(&fx)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return 0, os.ErrClosed
	}
	if off < 0 {
		return 0, fmt.Errorf("offset %d is outside the body", off)
	}
	done := 0
	for done < len(p) {
		n, err := b.read(p[done:], off+int64(done), &fx)
		if err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}

// read copies from the one block that holds the byte at off.
func (b *Body) read(p []byte, off int64, fx *effects) (int, error) {
	e := b.entry
	if size := e.Meta().Size; size >= 0 && off >= size {
		return 0, io.EOF
	}
	if b.whole != nil {
		return copy(p, b.whole[off:]), nil
	}
	if off >= b.off && off < b.off+int64(len(b.data)) {
		return copy(p, b.data[off-b.off:]), nil
	}

	e.mu.Lock()
	for _, pending := range e.pending {
		if off >= pending.off && off < pending.end() {
			defer e.mu.Unlock()
			return copy(p, pending.data()[off-pending.off:]), nil
		}
	}
	at, ok := e.runs.find(off)
	f := e.in
	e.mu.Unlock()
	if !ok {
		return 0, ErrMissing
	}

	if b.buf == nil {
		b.buf = buffers.Get().(*buffer)
	}
	var err error
	b.off = at.off
	if b.data, err = readBlock(f, e.rec.serial, at, b.buf); err != nil {
		e.store.discard(e.rec, err, fx)
		return 0, err
	}
	return copy(p, b.data[off-b.off:]), nil
}

// Close releases the file. A second call does nothing.
func (b *Body) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return nil
	}
	b.closed = true
	if b.buf != nil {
		buffers.Put(b.buf)
		b.buf, b.data = nil, nil
	}
	if b.whole == nil {
		b.entry.mu.Lock()
		defer b.entry.mu.Unlock()
		b.entry.release()
	}
	return nil
}
