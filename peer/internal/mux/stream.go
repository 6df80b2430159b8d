package mux

import (
	"encoding/binary"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

const chunkSize = 16 << 10

// chunk is a piece of a stream's buffer. Small frames share one, so memory
// follows the bytes held and not the number of frames.
type chunk struct {
	data     [chunkSize]byte
	from, to int
	next     *chunk
}

var (
	chunkPool = sync.Pool{New: func() any { return new(chunk) }}
	framePool = sync.Pool{New: func() any { return new([headerSize + MaxFrame]byte) }}
)

// Stream is a net.Conn within a session. Read returns io.EOF only if the other
// end finished with CloseWrite; every other ending is an error, which comes
// after the bytes that did arrive.
type Stream struct {
	s  *Session
	id uint32

	// All guarded by s.mu.
	changed         sync.Cond
	first, last     *chunk
	credit          int64 // bytes we may send
	window          int   // bytes the other end may send
	consumed        int   // bytes read and not yet granted again
	wide            bool
	announced       bool // the other end knows of the stream
	sentFin, gotFin bool
	err             error
	onBreak         func()
	readBy, writeBy deadline
}

type deadline struct {
	at    time.Time
	timer *time.Timer
}

func (d *deadline) passed() bool { return !d.at.IsZero() && !time.Now().Before(d.at) }

// deliver stores bytes that arrived.
func (st *Stream) deliver(p []byte, fin bool) {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	if st.err != nil {
		return
	}
	for len(p) > 0 {
		if st.last == nil || st.last.to == chunkSize {
			c := chunkPool.Get().(*chunk)
			if st.last == nil {
				st.first = c
			} else {
				st.last.next = c
			}
			st.last = c
		}
		n := copy(st.last.data[st.last.to:], p)
		st.last.to += n
		p = p[n:]
	}
	if st.gotFin = fin; fin && st.sentFin {
		st.s.remove(st)
	}
	st.changed.Broadcast()
}

func (st *Stream) dropChunk() {
	c := st.first
	if st.first = c.next; st.first == nil {
		st.last = nil
	}
	c.from, c.to, c.next = 0, 0, nil
	chunkPool.Put(c)
}

func (st *Stream) Read(p []byte) (int, error) {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	for st.first == nil {
		switch {
		case st.gotFin:
			return 0, io.EOF
		case st.err != nil:
			return 0, st.err
		case st.readBy.passed():
			return 0, os.ErrDeadlineExceeded
		}
		st.changed.Wait()
	}
	n := 0
	for n < len(p) && st.first != nil {
		c := st.first
		copied := copy(p[n:], c.data[c.from:c.to])
		n += copied
		if c.from += copied; c.from == c.to {
			st.dropChunk()
		}
	}
	st.grant(n)
	return n, nil
}

// grant lets the other end replace what has been read, in steps large enough
// that a small object needs no update at all.
func (st *Stream) grant(read int) {
	if st.consumed += read; st.consumed < MaxFrame || st.gotFin || st.err != nil {
		return
	}
	if !st.wide && st.s.wide < maxWide {
		st.wide = true
		st.s.wide++
		st.consumed += wideWindow - baseWindow
	}
	st.s.queue(frameWindow, st.id, binary.BigEndian.AppendUint32(nil, uint32(st.consumed)))
	st.window += st.consumed
	st.consumed = 0
}

// Write blocks while the other end's buffer is full.
func (st *Stream) Write(p []byte) (int, error) { return st.Send(p, false) }

// CloseWrite marks the clean end of what this end sends.
func (st *Stream) CloseWrite() error {
	_, err := st.Send(nil, true)
	return err
}

// Send is Write followed, if fin is set, by CloseWrite in the same frame.
func (st *Stream) Send(p []byte, fin bool) (sent int, err error) {
	for {
		n, err := st.reserve(len(p) - sent)
		if err != nil {
			return sent, err
		}
		last := sent+n == len(p)
		if err := st.sendFrame(p[sent:sent+n], fin && last); err != nil {
			return sent, err
		}
		if sent += n; last {
			return sent, nil
		}
	}
}

// reserve waits for credit and takes up to want bytes of it.
func (st *Stream) reserve(want int) (int, error) {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	for {
		switch {
		case st.err != nil:
			return 0, st.err
		case st.writeBy.passed():
			return 0, os.ErrDeadlineExceeded
		case st.credit > 0 || want == 0:
			n := min(int64(want), st.credit, MaxFrame)
			st.credit -= n
			return int(n), nil
		}
		st.changed.Wait()
	}
}

func (st *Stream) sendFrame(p []byte, fin bool) error {
	s := st.s
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	flags, err := st.nextFlags(fin)
	if err != nil {
		return err
	}
	buf := framePool.Get().(*[headerSize + MaxFrame]byte)
	defer framePool.Put(buf)
	return s.write(appendFrame(buf[:0], flags, st.id, p))
}

// nextFlags runs under writeMu, so that a reset cannot overtake the frame that
// opens the stream.
func (st *Stream) nextFlags(fin bool) (flags byte, err error) {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	if st.err != nil {
		return 0, st.err
	}
	if st.sentFin {
		return 0, io.ErrClosedPipe
	}
	if !st.announced {
		st.announced = true
		flags |= flagOpen
	}
	if fin {
		st.sentFin = true
		flags |= flagFin
		if st.gotFin {
			st.s.remove(st)
		}
	}
	return flags, nil
}

// end breaks the stream. The caller holds s.mu.
func (st *Stream) end(err error) {
	st.err = err
	st.s.remove(st)
	st.changed.Broadcast()
	if st.onBreak != nil {
		go st.onBreak()
		st.onBreak = nil
	}
}

// OnBreak has f called if the other end resets the stream or the session ends.
func (st *Stream) OnBreak(f func()) {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	if st.err != nil {
		go f()
		return
	}
	st.onBreak = f
}

// Close frees the stream without blocking. Unless CloseWrite came first, the
// other end's reads fail.
func (st *Stream) Close() error {
	st.Abort(net.ErrClosed)
	return nil
}

// Abort is Close with the error that this end's reads and writes are to return.
func (st *Stream) Abort(err error) {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	if st.s.streams[st.id] == st && st.announced {
		st.s.queue(frameReset, st.id, nil)
	}
	for st.first != nil {
		st.dropChunk()
	}
	st.gotFin, st.onBreak = false, nil
	st.setDeadline(&st.readBy, time.Time{})
	st.setDeadline(&st.writeBy, time.Time{})
	st.end(err)
}

// Received returns how many bytes all the session's streams have taken in.
func (st *Stream) Received() uint64 { return st.s.payload.Load() }

// LocalAddr returns the session's address.
func (st *Stream) LocalAddr() net.Addr { return st.s.wire.LocalAddr() }

// RemoteAddr returns the neighbour's address.
func (st *Stream) RemoteAddr() net.Addr { return st.s.wire.RemoteAddr() }

// SetDeadline implements net.Conn.
func (st *Stream) SetDeadline(t time.Time) error {
	_ = st.SetReadDeadline(t)
	return st.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (st *Stream) SetReadDeadline(t time.Time) error {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	st.setDeadline(&st.readBy, t)
	return nil
}

// SetWriteDeadline bounds the wait for the other end's reader. A blocked
// connection is the watchdog's business.
func (st *Stream) SetWriteDeadline(t time.Time) error {
	st.s.mu.Lock()
	defer st.s.mu.Unlock()
	st.setDeadline(&st.writeBy, t)
	return nil
}

func (st *Stream) setDeadline(d *deadline, t time.Time) {
	d.at = t
	switch {
	case t.IsZero():
		if d.timer != nil {
			d.timer.Stop()
		}
	case d.timer != nil:
		d.timer.Reset(time.Until(t))
	default:
		d.timer = time.AfterFunc(time.Until(t), func() {
			st.s.mu.Lock()
			defer st.s.mu.Unlock()
			st.changed.Broadcast()
		})
	}
}
