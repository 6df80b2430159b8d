// Package mux carries many two-way byte streams over the one connection that
// two neighbours keep.
//
// Each stream has its own window, so the connection is always being read
// however slow a stream's reader is. That makes silence meaningful: while any
// stream is open both ends send something at least once a second, and an end
// that hears nothing knows that the link or the neighbour is gone.
package mux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A frame is one byte of type, four of stream id and two of payload length,
// then the payload. The end that dialled uses odd ids.
const (
	headerSize = 7

	frameData   = 0x00 // with flagOpen and flagFin
	flagOpen    = 0x01
	flagFin     = 0x02
	frameReset  = 0x10
	frameWindow = 0x20 // four bytes: how many more the receiver will take
	frameBeat   = 0x30
)

// MaxFrame is the most that one frame carries. It fits a 32 KiB read and a
// reply's head.
const MaxFrame = 36 << 10

const (
	// MaxStreams is how many streams each end may have open at once.
	MaxStreams = 256

	// A stream starts with baseWindow. Up to maxWide streams that turn out to
	// be bulky get wideWindow, which bounds a session's buffers at 21 MiB.
	baseWindow = 64 << 10
	wideWindow = 256 << 10
	maxWide    = 16

	maxControl = 64 << 10 // bytes of resets owed to a neighbour that does not read
)

// Reasons for which a stream or a session ends.
var (
	ErrSilent = errors.New("the neighbour went silent")
	ErrReset  = errors.New("the neighbour broke off the transfer")
	ErrBusy   = errors.New("too many transfers with one neighbour")
	errFrames = errors.New("the neighbour broke the stream protocol")
)

// Config connects a session to its owner.
type Config struct {
	Dialled bool
	// Accept gets each stream that the other end opens. It must not block.
	Accept func(*Stream)
	// Ping asks the neighbour, outside this connection, whether it is there,
	// and reports whether it was heard a moment ago.
	Ping func() bool
}

// Session is one connection.
type Session struct {
	cfg  Config
	conn io.ReadWriter // TLS over wire
	wire *Wire

	payload atomic.Uint64 // bytes of data frames read

	writeMu sync.Mutex // taken before mu
	written atomic.Uint64
	writing atomic.Bool

	mu       sync.Mutex // guards what follows and the state of every stream
	streams  map[uint32]*Stream
	accepted int // how many of streams the other end opened
	wide     int
	nextID   uint32
	control  []byte // frames waiting for flush
	flushing bool
	err      error
	watch    watchdog
}

// New starts a session on conn, which is layered on wire. The caller must Run it.
func New(conn io.ReadWriter, wire *Wire, cfg Config) *Session {
	s := &Session{cfg: cfg, conn: conn, wire: wire, streams: map[uint32]*Stream{}, nextID: 2}
	if cfg.Dialled {
		s.nextID = 1
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watch.timer = time.AfterFunc(idleTimeout, s.tick)
	return s
}

// Open returns a new stream. The other end learns of it with its first write.
func (s *Session) Open() (*Stream, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return nil, s.err
	}
	if len(s.streams)-s.accepted >= MaxStreams {
		return nil, ErrBusy
	}
	for s.streams[s.nextID] != nil { // after the ids have wrapped
		s.nextID += 2
	}
	st := s.add(s.nextID)
	s.nextID += 2
	return st, nil
}

// Streams returns how many streams are open.
func (s *Session) Streams() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.streams)
}

// Err returns why the session ended, or nil.
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Close ends the session and its streams with err.
func (s *Session) Close(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fail(err)
}

func (s *Session) fail(err error) {
	if s.err != nil {
		return
	}
	s.err = err
	s.watch.timer.Stop()
	if tcp, ok := s.wire.Conn.(*net.TCPConn); ok && errors.Is(err, ErrSilent) {
		// Drop what is unsent: a request given up for lost must not arrive
		// when the link comes back.
		_ = tcp.SetLinger(0)
	}
	_ = s.wire.Close()
	for _, st := range s.streams {
		st.end(err)
	}
}

func (s *Session) ours(id uint32) bool { return (id&1 == 1) == s.cfg.Dialled }

func (s *Session) add(id uint32) *Stream {
	st := &Stream{s: s, id: id, credit: baseWindow, window: baseWindow}
	st.changed.L = &s.mu
	s.streams[id] = st
	if !s.ours(id) {
		st.announced = true
		s.accepted++
	}
	s.startWatch()
	return st
}

func (s *Session) remove(st *Stream) {
	if s.streams[st.id] != st {
		return
	}
	delete(s.streams, st.id)
	if !s.ours(st.id) {
		s.accepted--
	}
	if st.wide {
		s.wide--
	}
}

// Run reads the connection until the session ends, and returns why it did.
func (s *Session) Run() error {
	buf := make([]byte, chunkSize)
	for {
		if err := s.readFrame(buf); err != nil {
			if !errors.Is(err, errFrames) {
				// Not wrapped: io.EOF must never pass for the end of a body.
				err = fmt.Errorf("the connection to the neighbour broke: %s", err.Error())
			}
			s.Close(err)
			return s.Err()
		}
	}
}

func (s *Session) readFrame(buf []byte) error {
	if _, err := io.ReadFull(s.conn, buf[:headerSize]); err != nil {
		return err
	}
	kind, id, size := buf[0], binary.BigEndian.Uint32(buf[1:]), int(binary.BigEndian.Uint16(buf[5:]))
	if kind&^(flagOpen|flagFin) == frameData {
		return s.readData(buf, kind, id, size)
	}
	if size > len(buf) {
		return errFrames
	}
	if _, err := io.ReadFull(s.conn, buf[:size]); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.streams[id]
	switch {
	case st == nil: // a beat, or it crossed our reset
	case kind == frameReset:
		st.end(ErrReset)
	case kind == frameWindow:
		if size != 4 {
			return errFrames
		}
		st.credit = min(st.credit+int64(binary.BigEndian.Uint32(buf)), 1<<32)
		st.changed.Broadcast()
	}
	return nil // other types are left to later versions
}

func (s *Session) readData(buf []byte, flags byte, id uint32, size int) error {
	st, opened, err := s.admit(flags, id, size)
	if err != nil {
		return err
	}
	for last := false; !last; {
		piece := buf[:min(size, len(buf))]
		if _, err := io.ReadFull(s.conn, piece); err != nil {
			return err
		}
		size -= len(piece)
		s.payload.Add(uint64(len(piece)))
		last = size == 0
		if st != nil {
			st.deliver(piece, last && flags&flagFin != 0)
		}
	}
	if opened {
		s.cfg.Accept(st)
	}
	return nil
}

// admit finds or makes the stream of a data frame. It returns none when the
// data is to be thrown away.
func (s *Session) admit(flags byte, id uint32, size int) (st *Stream, opened bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return nil, false, s.err
	}
	st = s.streams[id]
	if flags&flagOpen != 0 {
		if st != nil || s.ours(id) {
			return nil, false, errFrames
		}
		// The slack is for streams whose reset is still on its way here.
		if s.accepted >= MaxStreams+MaxStreams/8 {
			s.queue(frameReset, id, nil)
			return nil, false, nil
		}
		st, opened = s.add(id), true
	}
	if st != nil {
		if st.window -= size; st.window < 0 || st.gotFin {
			return nil, false, errFrames
		}
	}
	return st, opened, nil
}

func appendFrame(b []byte, kind byte, id uint32, payload []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, kind), id)
	b = binary.BigEndian.AppendUint16(b, uint16(len(payload)))
	return append(b, payload...)
}

// queue sends a control frame without blocking the caller, who holds mu.
func (s *Session) queue(kind byte, id uint32, payload []byte) {
	if len(s.control) > maxControl {
		s.fail(errFrames)
	}
	if s.err != nil {
		return
	}
	s.control = appendFrame(s.control, kind, id, payload)
	if !s.flushing {
		s.flushing = true
		go s.flush()
	}
}

func (s *Session) flush() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.mu.Lock()
	frames := s.control
	s.control, s.flushing = nil, false
	s.mu.Unlock()
	_ = s.write(frames) // a failure ends the session, which every stream sees
}

// write sends whole frames. The caller holds writeMu.
func (s *Session) write(frames []byte) error {
	s.writing.Store(true)
	s.wire.hold()
	_, err := s.conn.Write(frames)
	err = errors.Join(err, s.wire.release())
	s.writing.Store(false)
	s.written.Add(1)
	if err != nil {
		s.Close(fmt.Errorf("the connection to the neighbour broke: %s", err.Error()))
		return s.Err()
	}
	return nil
}
