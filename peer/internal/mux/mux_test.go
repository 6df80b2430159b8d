package mux

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// The tests run in synctest bubbles, so time is exact and a goroutine left
// behind fails the test.

// cable is one end of a pipe that can be cut silently.
type cable struct {
	net.Conn
	cut *atomic.Bool
}

func (c cable) Write(p []byte) (int, error) {
	if c.cut.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func (c cable) Close() error {
	if c.cut.Load() { // the other end must not hear of it
		return c.SetDeadline(time.Now())
	}
	return c.Conn.Close()
}

type pair struct {
	t         *testing.T
	near, far *Session
	accepted  chan *Stream
	cut       atomic.Bool
	pings     atomic.Bool // are answered
	writes    atomic.Int64
}

func (p *pair) session(c net.Conn, dialled bool) *Session {
	w := NewWire(cable{c, &p.cut}, func(int) {}, func(int) { p.writes.Add(1) })
	s := New(w, w, Config{Dialled: dialled, Ping: p.pings.Load, Accept: func(st *Stream) { p.accepted <- st }})
	go func() { _ = s.Run() }() // tests read Err
	p.t.Cleanup(func() { s.Close(net.ErrClosed) })
	return s
}

func withPair(t *testing.T, test func(*testing.T, *pair)) {
	synctest.Test(t, func(t *testing.T) {
		p := &pair{t: t, accepted: make(chan *Stream, 2*MaxStreams)}
		a, b := net.Pipe()
		p.near, p.far = p.session(a, true), p.session(b, false)
		test(t, p)
	})
}

// withRaw gives the test the dialling end of the connection itself.
func withRaw(t *testing.T, test func(*testing.T, *pair, net.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		p := &pair{t: t, accepted: make(chan *Stream, 2*MaxStreams)}
		a, b := net.Pipe()
		p.far = p.session(b, false)
		test(t, p, a)
	})
}

func (p *pair) check(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *pair) open() (near, far *Stream) {
	p.t.Helper()
	near, err := p.near.Open()
	p.check(err)
	p.send(near, "", false)
	return near, <-p.accepted
}

func (p *pair) send(st *Stream, text string, fin bool) {
	p.t.Helper()
	_, err := st.Send([]byte(text), fin)
	p.check(err)
}

func (p *pair) expect(st *Stream, text string, end error) {
	p.t.Helper()
	if got, err := io.ReadAll(st); string(got) != text || !errors.Is(err, end) {
		p.t.Errorf("read %d bytes (%.20q), %v; want %d, %v", len(got), got, err, len(text), end)
	}
}

func noise(seed byte, size int) string {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b) // never fails
	return string(b)
}

func TestManyStreamsKeepTheirBytesApart(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		var all sync.WaitGroup
		for i := range byte(2 * maxWide) {
			near, far := p.open()
			text := noise(i, int(i)*int(i)*500)
			all.Go(func() { p.send(near, text, true) })
			all.Go(func() {
				_, err := io.Copy(far, far)
				p.check(errors.Join(err, far.CloseWrite()))
			})
			all.Go(func() { p.expect(near, text, nil) })
		}
		all.Wait()
		if n := p.near.Streams() + p.far.Streams() + p.near.wide + p.far.wide; n != 0 {
			t.Errorf("%d streams or wide windows are still held", n)
		}
	})
}

func TestASmallExchangeIsOneWriteEachWay(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		near, err := p.near.Open()
		p.check(err)
		p.send(near, "request", true)
		far, body := <-p.accepted, noise(1, 33<<10)
		p.expect(far, "request", nil)
		p.send(far, body, true)
		p.expect(near, body, nil)
		p.check(errors.Join(near.Close(), far.Close()))
		time.Sleep(idleTimeout - time.Second)
		if n := p.writes.Load(); n != 2 || p.near.Err() != nil {
			t.Errorf("%d writes, and then %v", n, p.near.Err())
		}
		time.Sleep(2 * time.Second)
		if !errors.Is(p.near.Err(), ErrIdle) && !errors.Is(p.far.Err(), ErrIdle) {
			t.Errorf("the idle session ended with %v and %v", p.near.Err(), p.far.Err())
		}
	})
}

func TestASlowReaderHoldsBackOnlyItsOwnStream(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		near, far := p.open()
		text := noise(1, 1<<20)
		p.check(near.SetWriteDeadline(time.Now().Add(time.Hour)))
		sent, err := near.Write([]byte(text))
		if sent != baseWindow || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("with nobody reading, wrote %d bytes, %v", sent, err)
		}
		other, otherFar := p.open()
		go p.send(other, text, true)
		p.expect(otherFar, text, nil)

		p.check(near.SetDeadline(time.Time{}))
		go p.send(near, text[sent:], true)
		p.expect(far, text, nil)
	})
}

func TestOnlyAFinishedStreamEndsCleanly(t *testing.T) {
	t.Run("finished, then closed", func(t *testing.T) {
		withPair(t, func(_ *testing.T, p *pair) {
			near, far := p.open()
			p.send(far, "whole", true)
			p.check(far.Close())
			synctest.Wait()
			p.expect(near, "whole", nil)
		})
	})
	t.Run("closed", func(t *testing.T) {
		withPair(t, func(_ *testing.T, p *pair) {
			near, far := p.open()
			broken := make(chan struct{})
			near.OnBreak(func() { close(broken) })
			p.send(far, "half", false)
			p.check(far.Close())
			<-broken
			p.expect(near, "half", ErrReset)
		})
	})
	t.Run("connection closed", func(t *testing.T) {
		withPair(t, func(t *testing.T, p *pair) {
			near, far := p.open()
			p.send(far, "half", false)
			p.far.Close(net.ErrClosed)
			if got, err := io.ReadAll(near); string(got) != "half" || err == nil || errors.Is(err, io.EOF) {
				t.Errorf("read %q, %v", got, err)
			}
		})
	})
}

func TestSilenceEndsASession(t *testing.T) {
	for pings, want := range map[bool]time.Duration{false: deadAfter * tickEvery, true: stuckAfter * tickEvery} {
		withPair(t, func(t *testing.T, p *pair) {
			near, _ := p.open()
			synctest.Wait()
			p.pings.Store(pings)
			p.cut.Store(true)
			start := time.Now()
			p.expect(near, "", ErrSilent)
			if took := time.Since(start); took != want {
				t.Errorf("pings answered %v: ended after %v, want %v", pings, took, want)
			}
		})
	}
}

func TestImpatientUsersDoNotKeepADeadSessionAlive(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		p.cut.Store(true)
		for range 5 {
			if st, err := p.near.Open(); err == nil {
				p.send(st, "request", true)
				time.Sleep(time.Second)
				p.check(st.Close())
				time.Sleep(time.Second)
			}
		}
		if err := p.near.Err(); !errors.Is(err, ErrSilent) {
			t.Errorf("the session has %v", err)
		}
	})
}

func TestANeighbourThatNeverReadsIsDropped(t *testing.T) {
	withRaw(t, func(t *testing.T, p *pair, _ net.Conn) {
		st, err := p.far.Open()
		p.check(err)
		failed := make(chan error)
		go func() { failed <- st.CloseWrite() }()
		synctest.Wait()
		for range deafAfter { // by hand: a bubble's clock stops while a beat waits for the lock
			p.far.wire.received.Add(1)
			p.far.tick()
		}
		if err := <-failed; !errors.Is(err, ErrSilent) {
			t.Errorf("the write ended with %v", err)
		}
	})
}

func TestStreamsAreLimited(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		var last *Stream
		for range MaxStreams {
			last, _ = p.open()
		}
		if _, err := p.near.Open(); !errors.Is(err, ErrBusy) {
			t.Fatalf("one too many: %v", err)
		}
		_, err := p.far.Open() // each end has its own allowance
		p.check(errors.Join(err, last.Close()))
		p.open()
	})
	withRaw(t, func(t *testing.T, p *pair, raw net.Conn) {
		go func() { _, _ = io.Copy(io.Discard, raw) }()
		for i := range uint32(4 * MaxStreams) {
			_, err := raw.Write(appendFrame(nil, flagOpen, 2*i+1, nil))
			p.check(err)
		}
		synctest.Wait()
		if n := p.far.Streams(); n != MaxStreams+MaxStreams/8 {
			t.Errorf("a neighbour that ignores the limit holds %d streams", n)
		}
	})
}

var (
	opening  = appendFrame(nil, flagOpen, 1, []byte("a"))
	breaches = map[string][]byte{
		"past the window": slices.Concat(opening, bytes.Repeat(appendFrame(nil, frameData, 1, make([]byte, MaxFrame)), 2)),
		"after the end":   slices.Concat(opening, appendFrame(nil, flagFin, 1, nil), appendFrame(nil, frameData, 1, []byte("b"))),
		"opened twice":    slices.Concat(opening, opening),
		"our id":          appendFrame(nil, flagOpen, 2, nil),
		"short window":    slices.Concat(opening, appendFrame(nil, frameWindow, 1, []byte{1})),
	}
)

func TestBreachesEndTheSession(t *testing.T) {
	for name, frames := range breaches {
		withRaw(t, func(t *testing.T, p *pair, raw net.Conn) {
			_, _ = raw.Write(frames) // it may be cut off
			synctest.Wait()
			if err := p.far.Err(); !errors.Is(err, errFrames) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestFramesOfLaterVersionsAreSkipped(t *testing.T) {
	withRaw(t, func(_ *testing.T, p *pair, raw net.Conn) {
		_, err := raw.Write(slices.Concat(opening, appendFrame(nil, 0x70, 1, []byte("new")), appendFrame(nil, flagFin, 1, []byte("b"))))
		p.check(err)
		p.expect(<-p.accepted, "ab", nil)
	})
}

func FuzzFrames(f *testing.F) {
	for _, frames := range breaches {
		f.Add(frames[:min(len(frames), 100)])
	}
	f.Add(slices.Concat(opening, appendFrame(nil, frameWindow, 1, []byte{1, 2, 3, 4}), appendFrame(nil, frameReset, 1, nil)))
	f.Fuzz(func(t *testing.T, frames []byte) {
		withRaw(t, func(t *testing.T, p *pair, raw net.Conn) {
			go func() { _, _ = io.Copy(io.Discard, raw) }()
			p.accepted = make(chan *Stream, len(frames))
			_, _ = raw.Write(frames) // it may be cut off
			p.check(raw.Close())
			synctest.Wait()
			if p.far.Err() == nil || p.far.Streams() != 0 || p.far.accepted != 0 {
				t.Fatalf("after the close: %v, with %d streams", p.far.Err(), p.far.Streams())
			}
			for range len(p.accepted) {
				if got, _ := io.ReadAll(<-p.accepted); len(got) > min(baseWindow, len(frames)) {
					t.Fatalf("a stream held %d bytes", len(got))
				}
			}
		})
	})
}
