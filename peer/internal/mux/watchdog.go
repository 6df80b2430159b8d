package mux

import (
	"errors"
	"time"
)

// Silence is counted in ticks, not read from a clock, so that a device that
// was paused or starved does not blame its neighbours when it wakes.
const (
	tickEvery = 200 * time.Millisecond

	beatAfter  = 3   // ticks without a write
	pingAfter  = 5   // ticks without a byte: ask for a second opinion
	deadAfter  = 10  // ticks without a byte, if pings go unanswered too
	stuckAfter = 18  // ticks without a byte, though pings are answered: TCP may be backing off
	deafAfter  = 150 // ticks in one write: the neighbour talks but does not read

	idleTimeout = 10 * time.Minute
)

// ErrIdle ends a session that has had no stream for a long time.
var ErrIdle = errors.New("the connection was idle")

// watchdog ticks only while streams are open: an idle session is silent.
type watchdog struct {
	timer             *time.Timer
	running           bool
	received, written uint64 // the counters at the last tick
	silent, quiet     int    // ticks since each of them moved
}

// startWatch goes on counting an unbroken silence, or a dead connection would
// be kept for as long as its users gave up sooner than the watchdog.
func (s *Session) startWatch() {
	w := &s.watch
	if w.running {
		return
	}
	if n := s.wire.received.Load(); n != w.received {
		w.received, w.silent = n, 0
	}
	w.running, w.written, w.quiet = true, s.written.Load(), 0
	w.timer.Reset(tickEvery)
}

func (s *Session) tick() {
	silent := s.count()
	if silent < pingAfter {
		return
	}
	if heard := s.cfg.Ping(); silent >= stuckAfter || silent >= deadAfter && !heard {
		s.Close(ErrSilent)
	}
}

// count does one tick's bookkeeping and returns the length of the silence.
func (s *Session) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := &s.watch
	switch {
	case s.err != nil:
		return 0
	case !w.running:
		s.fail(ErrIdle)
		return 0
	case len(s.streams) == 0 && !s.writing.Load():
		w.running = false
		w.timer.Reset(idleTimeout)
		return 0
	}
	w.timer.Reset(tickEvery)
	w.silent++
	w.quiet++
	if n := s.wire.received.Load(); n != w.received {
		w.received, w.silent = n, 0
	}
	if n := s.written.Load(); n != w.written {
		w.written, w.quiet = n, 0
	}
	if w.quiet >= deafAfter {
		s.fail(ErrSilent)
	} else if w.quiet >= beatAfter && !s.flushing {
		s.queue(frameBeat, 0, nil)
	}
	return w.silent
}
