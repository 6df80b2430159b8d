package proxy

import (
	"context"
	"errors"
	"hash/maphash"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"hopcache/peer"
	"hopcache/policy"
	"hopcache/proxy/httpcache"
)

const (
	// resumeWindow is how long a broken transfer looks for another path, which
	// is longer than routes take to mend; resumePause separates the tries.
	resumeWindow = 10 * time.Second
	resumePause  = 250 * time.Millisecond
	// maxFruitless is how many sources in a row may break without giving a byte.
	maxFruitless = 3

	// A body of known length counts as broken when minProgress bytes take longer
	// than this, from a peer's cache or from an origin.
	cacheStall  = 10 * time.Second
	originStall = 2 * time.Minute
	minProgress = 2 << 10

	// worthMoving is the least remainder that is handed over to a neighbour's fetch.
	worthMoving = 256 << 10
)

var errChanged = errors.New("the object changed during the transfer")

// cursor is a place in one representation.
type cursor struct {
	start, pos int64
	end        int64 // -1 while unknown
	// sum is the hash of the bytes from start to pos. It is kept only without a
	// strong validator, when comparing them is the one way to know that a second
	// response continues the first.
	sum *maphash.Hash
}

func newCursor(span httpcache.Span, header http.Header) cursor {
	c := cursor{start: span.Start, pos: span.Start, end: span.End}
	if httpcache.StrongValidator(header) == "" {
		c.sum = new(maphash.Hash)
	}
	return c
}

func (c *cursor) advance(b []byte) {
	c.pos += int64(len(b))
	if c.sum != nil {
		_, _ = c.sum.Write(b)
	}
}

func (c *cursor) done() bool { return c.pos == c.end }

// clip shortens b to what is left.
func (c *cursor) clip(b []byte) []byte {
	if c.end >= 0 && c.end-c.pos < int64(len(b)) {
		return b[:c.end-c.pos]
	}
	return b
}

// stream reads a span of one representation from the ladder. When a source
// breaks, it goes on from another. Close may be called during a Read.
type stream struct {
	cursor
	p      *Proxy
	x      *exchange // detached, with a context that ends at Close
	cancel context.CancelFunc
	unbind func() bool // frees the stream from its first client

	status int // of the whole representation
	header http.Header
	size   int64
	shared bool // other caches may hold it

	leg       *reply // the present source; nil between sources
	legEnd    int64
	overAir   bool // a source was a peer, so a break may be the path's fault
	fruitless int
	watchdog  *time.Timer
	waited    time.Duration // for the bytes since mark
	mark      int64
	err       error

	// independent says that the source relies on no other node's cache.
	independent atomic.Bool
}

func (p *Proxy) newStream(x *exchange, at cursor, status int, header http.Header, size int64) *stream {
	s := &stream{cursor: at, p: p, x: x.detached(), status: status, header: header, size: size, shared: true}
	ctx, cancel := context.WithCancel(p.ctx)
	s.x.req, s.cancel, s.unbind = x.req.WithContext(ctx), cancel, context.AfterFunc(x.ctx(), cancel)
	return s
}

// streamOf wraps the body of r. It returns nil unless that is a whole
// representation, or the one range of it that x asked for.
func (p *Proxy) streamOf(x *exchange, r *reply) *stream {
	span, size, ok := r.span()
	if !ok || x.req.Method == http.MethodHead || r.StatusCode == http.StatusNotModified {
		return nil
	}
	status, legEnd := r.StatusCode, span.End
	if status == http.StatusPartialContent {
		wanted := httpcache.Resolve(x.ranges, size)
		if len(wanted) != 1 || wanted[0].Start != span.Start || wanted[0].End < span.End {
			return nil
		}
		if status = http.StatusOK; httpcache.StrongValidator(r.Header) != "" && !x.stranded {
			span.End = wanted[0].End // others can supply the rest
		}
	}
	s := p.newStream(x, newCursor(span, r.Header), status, r.Header.Clone(), size)
	s.shared = httpcache.Refusal(x.req, r.StatusCode, r.Header, x.crawler) == ""
	s.follow(r, legEnd)
	return s
}

// span is the part of its representation that r carries.
func (r *reply) span() (span httpcache.Span, size int64, ok bool) {
	if r.StatusCode != http.StatusPartialContent {
		return httpcache.Span{Start: 0, End: r.ContentLength}, r.ContentLength, true
	}
	span, size, ok = httpcache.ParseContentRange(r.Header.Get("Content-Range"))
	return span, size, ok && (r.ContentLength < 0 || r.ContentLength == span.End-span.Start)
}

// follow makes r the source, up to the offset end.
func (s *stream) follow(r *reply, end int64) {
	w := r.walk
	w.release()
	w.x, w.q.flight = s.x, nil
	w.release = context.AfterFunc(s.x.ctx(), w.cancel)
	s.leg, s.legEnd, s.overAir = r, end, s.overAir || r.from.Hops > 0
	s.waited, s.mark, s.watchdog = 0, s.pos, nil
	s.independent.Store(r.kind == peer.StepUplink || r.tunnelled)
}

func (s *stream) Close() error {
	s.unbind()
	s.cancel()
	return nil
}

func (s *stream) Read(b []byte) (int, error) {
	for s.err == nil {
		if s.done() {
			return 0, io.EOF
		}
		if s.leg == nil {
			s.err = s.open()
			continue
		}
		s.considerYield()
		n, err := s.readLeg(s.clip(b))
		s.advance(b[:n])
		if n > 0 {
			s.fruitless = 0
		}
		switch {
		case s.done():
		case errors.Is(err, io.EOF) && s.legEnd < 0 && s.end < 0:
			s.end = s.pos
		case s.pos == s.legEnd:
			s.leg.walk.close()
			s.leg = nil
		case err != nil:
			s.broke(err)
		}
		if n > 0 {
			return n, nil
		}
	}
	return 0, s.err
}

// readLeg reads from the source, and cuts it off if it stalls or drips.
func (s *stream) readLeg(b []byte) (int, error) {
	if s.size < 0 {
		return s.leg.Body.Read(b) // may be a live feed, with long silences
	}
	limit := originStall
	if s.leg.kind == peer.StepCache {
		limit = cacheStall
	}
	if s.pos-s.mark >= minProgress {
		s.waited, s.mark = 0, s.pos
	}
	if s.watchdog == nil {
		s.watchdog = time.AfterFunc(limit, s.leg.cancel)
	} else {
		s.watchdog.Reset(limit - s.waited)
	}
	began := time.Now()
	n, err := s.leg.Body.Read(b)
	s.watchdog.Stop()
	s.waited += time.Since(began)
	return n, err
}

// broke drops the source, and fails the stream unless another may be tried.
func (s *stream) broke(err error) {
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if s.x.ctx().Err() == nil {
		s.leg.walk.report(policy.Broken)
	}
	s.leg.walk.close()
	s.leg = nil
	s.fruitless++
	// With neither a length nor a validator, a second response would be a
	// second event, not the rest of this one.
	strong, sized := s.sum == nil, s.size >= 0
	resumable := strong && sized || s.overAir && (strong || sized && s.shared)
	if !resumable || s.fruitless > maxFruitless || s.x.req.Method != http.MethodGet || s.x.ctx().Err() != nil {
		s.err = err
	}
}

// considerYield moves a long download to a neighbour that is making the same one.
func (s *stream) considerYield() {
	w := s.leg.walk
	if w.lookup == nil || w.yielded || s.leg.kind == peer.StepCache || s.sum != nil || !s.shared || s.end-s.pos < worthMoving {
		return
	}
	select {
	case <-w.lookup.Yield():
	default:
		return
	}
	old := s.leg
	w.q, w.yielded = s.question(), true
	w.report(policy.Yielded)
	// If the neighbour is no help, the old source is still there.
	if step, err := w.step(); err == nil && step.Kind == peer.StepCache {
		if r, err := w.try(step); err == nil && s.adopt(r) {
			old.discard()
		} else if err == nil {
			r.discard()
		}
	}
}
