package peer

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"time"

	"hopcache/peer/wire"
	"hopcache/policy"
)

// ErrExhausted is returned by Next when no source is left.
var ErrExhausted = errors.New("no source is left")

// Error says why a peer did not serve a request. It is never an origin's own
// response, which is returned like any other.
type Error struct {
	Outcome   policy.Outcome
	MaybeSent bool   // the request may have reached the origin
	Status    int    // for the client, if no other source does better: 403, 502 or 504
	Reason    string // in words; it may come from another node
}

func (e *Error) Error() string { return e.Reason }

func unreachable(reason string) *Error {
	return &Error{Outcome: policy.Unreachable, Status: http.StatusGatewayTimeout, Reason: reason}
}

func refused(reason string) *Error {
	return &Error{Outcome: policy.Refused, Status: http.StatusBadGateway, Reason: reason}
}

// StepKind is a rung of the ladder.
type StepKind uint8

// The kinds of Step.
const (
	StepCache    = StepKind(policy.FromCache)    // a peer's cache
	StepBase     = StepKind(policy.FromBase)     // a base station, or a cache on the way
	StepUplink   = StepKind(policy.FromUplink)   // this node's uplink
	StepOwnStale = StepKind(policy.FromOwnStale) // this node's stale copy
)

// Step is the source to try next.
type Step struct {
	Kind  StepKind
	Stale bool   // the last resort: a stale copy is expected
	Node  uint64 // with StepCache and StepBase
	Peer  string // that node's name
}

// Served says who answered.
type Served struct {
	Detail string // zone, peer or base
	Peer   string
	Hops   int
	Node   uint64
}

// Lookup is one miss on its way down the ladder. After each Next, the caller
// tries the step and calls Accept or Report. It is safe for concurrent use, and
// must be closed.
type Lookup struct {
	n     *Network
	id    policy.LookupID
	ready chan struct{} // offered or ended has changed
	yield chan struct{}

	// Guarded by n.mu.
	offered, current       *policy.Source
	reply                  wire.Reply // the latest, from current
	ended, yielded, closed bool
}

// Lookup starts to look for an object. The request's Key is the object's id.
func (n *Network) Lookup(r policy.Request) *Lookup {
	l := &Lookup{n: n, ready: make(chan struct{}, 1), yield: make(chan struct{})}
	r.Key = n.group.Hide(r.Key)
	n.do(func(now time.Duration) {
		l.id = n.node.Start(now, r)
		n.lookups[l.id] = l
	})
	return l
}

// act runs under n.mu.
func (l *Lookup) act(a policy.Action) {
	switch a.Kind {
	case policy.Try:
		source := *a.Source
		l.offered = &source
	case policy.End:
		l.ended = true
	case policy.Yield:
		if !l.yielded {
			l.yielded = true
			close(l.yield)
		}
	default:
	}
	select {
	case l.ready <- struct{}{}:
	default:
	}
}

// Next waits for the next source.
func (l *Lookup) Next(ctx context.Context) (Step, error) {
	for {
		l.n.mu.Lock()
		s, ended := l.offered, l.ended
		if s != nil {
			l.offered, l.current, l.reply = nil, s, wire.Reply{}
		}
		l.n.mu.Unlock()
		switch {
		case s != nil && s.Kind == policy.FromBase && l.n.cfg.Open:
			l.Report(policy.Refused) // a stranger is not trusted with our requests
			continue
		case s != nil:
			return Step{Kind: StepKind(s.Kind), Stale: s.Stale, Node: uint64(s.Node), Peer: s.Name}, nil
		case ended:
			return Step{}, ErrExhausted
		}
		select {
		case <-l.ready:
		case <-ctx.Done():
			return Step{}, ctx.Err()
		case <-l.n.ctx.Done():
			return Step{}, ErrExhausted
		}
	}
}

// RoundTrip sends req to the peer of the current step. The response's body
// outlives the lookup and ends with the request's context.
//
// It never closes req.Body, and reads none of it until the base station has
// confirmed the path. Errors are of type *Error, or the context's.
func (l *Lookup) RoundTrip(req *http.Request) (*http.Response, Served, error) {
	c := &call{head: headOf(req), proceed: func() (io.Reader, error) { return req.Body, nil }}
	if trace := httptrace.ContextClientTrace(req.Context()); trace != nil && trace.Got1xxResponse != nil {
		c.interim = func(h *replyHead) error { return trace.Got1xxResponse(h.status, textproto.MIMEHeader(h.header)) }
	}
	r, served, err := l.call(req.Context(), c)
	if err != nil {
		return nil, Served{}, err
	}
	return r.response(req), served, nil
}

// Dial opens a tunnel through the base station of the current step. The
// connection has CloseWrite, and outlives the lookup and ctx.
func (l *Lookup) Dial(ctx context.Context, hostport string) (net.Conn, Served, error) {
	c := &call{head: &requestHead{method: http.MethodConnect, host: hostport}}
	r, served, err := l.call(ctx, c)
	if err != nil {
		return nil, Served{}, err
	}
	return r.stream, served, nil
}

func (l *Lookup) call(ctx context.Context, c *call) (*reply, Served, error) {
	n := l.n
	n.mu.Lock()
	source := l.current
	n.mu.Unlock()
	if source == nil || source.Kind != policy.FromCache && source.Kind != policy.FromBase {
		return nil, Served{}, refused("the lookup is not at a peer")
	}
	c.next, c.head.fetch, c.head.stale = source.Next, source.Fetch, source.Stale
	if !c.head.cacheMayAnswer() {
		c.head.fetch.Cacheable = false
	}
	r, failure := n.exchange(ctx, c)
	if failure != nil {
		if ctx.Err() != nil {
			return nil, Served{}, ctx.Err()
		}
		return nil, Served{}, failure
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if l.current == source {
		l.reply = r.head.reply
	}
	return r, n.served(r.head.reply), nil
}

// served runs under n.mu.
func (n *Network) served(r wire.Reply) Served {
	return Served{Detail: n.node.Detail(r), Peer: r.Name, Hops: r.Hops(), Node: uint64(r.Node())}
}

// Accept says that the step's response is good, and returns whether the scheme keeps a copy.
func (l *Lookup) Accept(h policy.Holding) (keep bool) {
	l.n.do(func(now time.Duration) { keep = !l.closed && l.n.node.Accept(now, l.id, l.reply, h) })
	return keep
}

// Report says that the step failed, before or after Accept.
func (l *Lookup) Report(o policy.Outcome) {
	l.n.do(func(now time.Duration) {
		if l.current = nil; !l.closed {
			l.n.node.Report(now, l.id, o)
		}
	})
}

// Yield is closed when a peer turns out to be fetching what this lookup gets
// from the uplink. The caller may then Report policy.Yielded to be sent there.
func (l *Lookup) Yield() <-chan struct{} { return l.yield }

// Trail puts the steps tried so far into words. It is empty after Close.
func (l *Lookup) Trail() []string {
	l.n.mu.Lock()
	defer l.n.mu.Unlock()
	if l.closed {
		return nil
	}
	return l.n.node.Trail(l.id)
}

// Close ends the lookup, but not its transfers. It may be called more than once.
func (l *Lookup) Close() {
	l.n.do(func(now time.Duration) {
		if !l.closed {
			l.closed, l.offered = true, nil
			l.act(policy.Action{Kind: policy.End})
			delete(l.n.lookups, l.id)
			l.n.node.Close(now, l.id)
		}
	})
}
