package mux

import (
	"net"
	"sync"
	"sync/atomic"
)

// Wire is the TCP connection under a session's TLS. It sees bytes as they
// arrive, where TLS shows only whole records: on a slow link one record can
// take longer than a dead link is given.
type Wire struct {
	net.Conn
	onRead, onWrite func(bytes int)
	received        atomic.Uint64

	mu   sync.Mutex
	held *[]byte // records waiting for release, or nil
}

var heldPool = sync.Pool{New: func() any { return new([]byte) }}

// NewWire wraps c and reports its traffic.
func NewWire(c net.Conn, onRead, onWrite func(bytes int)) *Wire {
	limitUnsent(c)
	return &Wire{Conn: c, onRead: onRead, onWrite: onWrite}
}

func (w *Wire) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	if n > 0 {
		w.received.Add(uint64(n))
		w.onRead(n)
	}
	return n, err
}

func (w *Wire) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.held != nil {
		*w.held = append(*w.held, p...)
		return len(p), nil
	}
	return w.write(p)
}

func (w *Wire) write(p []byte) (int, error) {
	n, err := w.Conn.Write(p)
	w.onWrite(n)
	return n, err
}

// hold gathers the records of one frame, so that release sends them in one
// system call and in full segments.
func (w *Wire) hold() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.held = heldPool.Get().(*[]byte)
}

func (w *Wire) release() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, err := w.write(*w.held)
	*w.held = (*w.held)[:0]
	heldPool.Put(w.held)
	w.held = nil
	return err
}
