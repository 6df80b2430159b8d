package peer

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"hopcache/peer/internal/mux"
)

// A live connection proves only that a neighbour runs, not that it is getting
// on with a request. These limits catch one that stalls or drips. Time counts
// only while we wait for it, and its other transfers count in its favour, so a
// slow link or a slow reader does not trip them.
const (
	// A whole stored copy must bring stallBytes in each stallPeriod.
	stallPeriod = 4 * time.Second
	stallBytes  = 4 << 10
	// A copy that is still arriving goes at its origin's pace, and a relayed
	// one at its slowest link's. This is also how long other transfers excuse a
	// stalled one.
	arrivingTimeout = time.Minute
	// A base station has its own, shorter limits on origins.
	headTimeout = 10 * time.Minute
)

var (
	errStalled = errors.New("the peer stalled")
	errLength  = errors.New("the peer sent more than the length it stated")
	errSource  = errors.New("reading failed")
)

// pacer reads a stream that must make progress.
type pacer struct {
	stream *mux.Stream
	period time.Duration
	least  uint64

	waited  time.Duration // in this period
	mark    uint64        // the session's count at its start
	excused time.Duration // since this stream last did its share
	own     uint64
}

func paced(st *mux.Stream, stored bool) *pacer {
	if stored {
		return &pacer{stream: st, period: stallPeriod, least: stallBytes, mark: st.Received()}
	}
	return &pacer{stream: st, period: arrivingTimeout, least: 1, mark: st.Received()}
}

func (p *pacer) Read(b []byte) (int, error) {
	for {
		start := time.Now()
		_ = p.stream.SetReadDeadline(start.Add(p.period - p.waited))
		n, err := p.stream.Read(b)
		p.waited += time.Since(start)
		if p.own += uint64(n); p.own >= p.least {
			p.own, p.waited, p.excused, p.mark = 0, 0, 0, p.stream.Received()
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		received := p.stream.Received()
		if p.excused += p.period; received-p.mark < p.least || p.excused >= arrivingTimeout {
			return 0, errStalled
		}
		p.waited, p.mark = 0, received
	}
}

func clearDeadline(st *mux.Stream) { _ = st.SetReadDeadline(time.Time{}) }

// body is a response body from a neighbour. It ends with io.EOF only if the
// sender finished it, at exactly the length that it stated.
type body struct {
	stream *mux.Stream
	source io.Reader
	left   int64 // -1 if unknown
	err    error
	detach func() bool // from the request's context
	blame  func(error)
}

func (b *body) Read(p []byte) (n int, err error) {
	if b.err != nil || len(p) == 0 {
		return 0, b.err
	}
	if b.left < 0 {
		n, err = b.source.Read(p)
	} else {
		n, err = b.readCounted(p)
	}
	if b.err = err; err != nil {
		if err != io.EOF { //nolint:errorlint // as io.Reader defines it
			b.blame(err)
		}
		_ = b.Close()
	}
	return n, err
}

// readCounted holds the last bytes back until the end is confirmed. Once a
// client has them all it takes the body for whole, whatever error follows.
func (b *body) readCounted(p []byte) (n int, err error) {
	if b.left > 0 {
		n, err = b.source.Read(p[:min(int64(len(p)), b.left)])
		if b.left -= int64(n); errors.Is(err, io.EOF) {
			return n, io.ErrUnexpectedEOF
		} else if b.left > 0 {
			return n, err
		}
	}
	var extra [1]byte
	switch _, err = b.source.Read(extra[:]); {
	case err == nil:
		return 0, errLength
	case errors.Is(err, io.EOF):
		return n, io.EOF
	}
	return 0, err
}

func (b *body) Close() error {
	b.detach()
	return b.stream.Close()
}

var buffers = sync.Pool{New: func() any { return new([mux.MaxFrame]byte) }}

// send writes head and then source to st, and finishes the stream if source
// ends cleanly. The head waits for the first read. A known length lets the end
// travel with the last bytes. A failure of source wraps errSource.
func send(st *mux.Stream, head []byte, source io.Reader, length int64) error {
	buf := buffers.Get().(*[mux.MaxFrame]byte)
	defer buffers.Put(buf)
	if len(head) > len(buf)/2 {
		if _, err := st.Write(head); err != nil {
			return err
		}
		head = nil
	}
	for held, total := copy(buf[:], head), int64(0); ; held = 0 {
		n, err := source.Read(buf[held : len(buf)-1])
		held += n
		if total += int64(n); err == nil && total == length {
			n, err = source.Read(buf[held:])
			held += n
			total += int64(n)
		}
		end := err == io.EOF // a wrapped EOF is a cut
		if held > 0 || end {
			if _, err := st.Send(buf[:held], end); err != nil || end {
				return err
			}
		}
		if err != nil {
			return fmt.Errorf("%w: %w", errSource, err)
		}
	}
}
