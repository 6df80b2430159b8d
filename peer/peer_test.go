package peer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"hopcache/policy"
)

func TestNeighbourHitsShareOneConnection(t *testing.T) {
	t.Parallel()
	nodes := group(t, "a", "b")
	a, b := nodes[0], nodes[1]
	if _, _, err := a.get(); !errors.Is(err, ErrExhausted) {
		t.Fatalf("with no holder: %v", err)
	}
	b.hold(content)
	for range 5 {
		a.wantFrom(b, content)
	}
	b.holdWith(nil)
	a.hold(content[:10])
	b.wantFrom(a, content[:10])
	a.wait("the transfers to end", func() bool { return a.Status().Transfers+b.Status().Transfers == 0 })
	if s := b.Status(); s.Connections != 1 || s.Answered != 5 || s.Received.Messages["query"] < 5 {
		t.Errorf("status %+v", s)
	}
	want := int64(5 * len(content))
	if sent, received := b.cfg.Meter.Totals().SentBytes, a.cfg.Meter.Totals().ReceivedBytes; sent < want || sent > want*105/100 || received < want {
		t.Errorf("metered %d sent and %d received for %d bytes of bodies", sent, received, want)
	}
}

func TestANewConnectionReplacesAnAbandonedOne(t *testing.T) {
	t.Parallel()
	nodes := group(t, "a", "b")
	a, b := nodes[0], nodes[1]
	old, err := a.dial(b.id)
	check(t, err)
	b.wait("the connection", func() bool { return b.Status().Connections == 1 })
	b.pool.mu.Lock()
	b.pool.sessions[0].since = time.Now().Add(-time.Minute)
	b.pool.mu.Unlock()
	_, err = a.dial(b.id)
	check(t, err)
	b.wait("the old one to be closed", func() bool { return old.Err() != nil && b.Status().Connections == 1 })
}

func TestCloseEndsWhatIsUnderWay(t *testing.T) {
	t.Parallel()
	nodes := group(t, "a", "b")
	a, b := nodes[0], nodes[1]
	b.beBase(func(req *http.Request) (*http.Response, error) { return ok(hang(req), -1), nil }, a)
	resp, _, err := a.toward(b, b, policy.FromBase).RoundTrip(request(t.Context(), http.MethodGet, nil))
	check(t, err)
	check(t, b.Close())
	if _, err := io.ReadAll(resp.Body); err == nil {
		t.Error("the cut body ended cleanly")
	}
	a.wait("b to be gone", func() bool { return len(a.Status().Peers) == 0 })
	if _, _, err := b.get(); !errors.Is(err, ErrExhausted) || b.Start(b) == nil {
		t.Errorf("after Close: %v", err)
	}
}

// relayed returns a lookup at a base station two hops away.
func relayed(t *testing.T, uplink func(*http.Request) (*http.Response, error)) (l *Lookup, base *node) {
	nodes := group(t, "asker", "relay", "base")
	nodes[2].beBase(uplink, nodes[:2]...)
	return nodes[0].toward(nodes[1], nodes[2], policy.FromBase), nodes[2]
}

func TestEveryMethodIsRelayed(t *testing.T) {
	t.Parallel()
	l, _ := relayed(t, func(req *http.Request) (*http.Response, error) {
		err := httptrace.ContextClientTrace(req.Context()).Got1xxResponse(http.StatusEarlyHints, textproto.MIMEHeader{"Link": {"</a>"}})
		resp := ok(req.Body, int(req.ContentLength))
		resp.Header.Set("Seen", fmt.Sprint(req.Method, " ", req.URL, " ", req.Header["Accept"]))
		return resp, err
	})
	for method, body := range map[string][]byte{"GET": nil, "HEAD": nil, "DELETE": nil, "POST": content, "PROPFIND": content[:1]} {
		var hints string
		ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
			hints = fmt.Sprint(status, h["Link"])
			return nil
		}})
		req := request(ctx, method, bytes.NewReader(body))
		req.Header["Accept"] = []string{"a", "b"}
		resp, served, err := l.RoundTrip(req)
		check(t, err)
		echo, err := io.ReadAll(resp.Body)
		if err != nil || !bytes.Equal(echo, body) || resp.Header.Get("Seen") != method+" http://guide.test/a%2Fb?q=1 [a b]" ||
			hints != "103 [</a>]" || served.Detail != "base" || served.Peer != "base" || served.Hops != 2 {
			t.Errorf("%s: %d bytes, %v, %v, hints %q, from %+v", method, len(echo), err, resp.Header, hints, served)
		}
	}
}

func TestRelayingHasBackPressureAndPassesOnACancel(t *testing.T) {
	t.Parallel()
	var produced atomic.Int64
	atOrigin := make(chan context.Context, 1)
	l, _ := relayed(t, func(req *http.Request) (*http.Response, error) {
		atOrigin <- req.Context()
		return ok(readerFunc(func(p []byte) (int, error) { produced.Add(int64(len(p))); return len(p), nil }), -1), nil
	})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	resp, _, err := l.RoundTrip(request(ctx, http.MethodGet, nil))
	check(t, err)
	for read := int64(0); read < 8<<20; read += 1 << 10 {
		_, err := io.CopyN(io.Discard, resp.Body, 1<<10)
		check(t, err)
		if ahead := produced.Load() - read; ahead > 1<<20 {
			t.Fatalf("the origin is %d bytes ahead of the reader", ahead)
		}
	}
	cancel()
	select {
	case <-(<-atOrigin).Done():
	case <-time.After(patience):
		t.Error("the base station went on fetching")
	}
}

func TestATunnelPassesOnAHalfClose(t *testing.T) {
	t.Parallel()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer ln.Close()
	go func() {
		if c, err := ln.Accept(); err == nil {
			all, _ := io.ReadAll(c)
			_, _ = c.Write(all) // the asker checks
			c.Close()
		}
	}()
	l, base := relayed(t, nil)
	base.hostMu.Lock()
	base.tunnel = func(hostport string) (net.Conn, error) {
		if hostport != "echo.test:443" {
			return nil, &Error{Outcome: policy.Refused, Status: http.StatusForbidden, Reason: "not " + hostport}
		}
		return net.Dial("tcp", ln.Addr().String())
	}
	base.hostMu.Unlock()

	_, _, err = l.Dial(t.Context(), "other.test:25")
	if e, ok := errors.AsType[*Error](err); !ok || *e != (Error{Outcome: policy.Refused, Status: http.StatusForbidden, Reason: "not other.test:25"}) {
		t.Errorf("the refusal came as %#v", err)
	}
	c, _, err := l.Dial(t.Context(), "echo.test:443")
	check(t, err)
	defer c.Close()
	_, err = c.Write(content)
	check(t, errors.Join(err, c.(interface{ CloseWrite() error }).CloseWrite()))
	if echo, err := io.ReadAll(c); err != nil || !bytes.Equal(echo, content) {
		t.Errorf("%d bytes, %v", len(echo), err)
	}
}

func TestAnUnsafeRequestThatMayHaveArrivedIsNotSentAgain(t *testing.T) {
	t.Parallel()
	nodes := group(t, "asker", "relay", "first", "second")
	asker, relay, first, second := nodes[0], nodes[1], nodes[2], nodes[3]
	var arrived atomic.Int32
	first.beBase(func(*http.Request) (*http.Response, error) {
		arrived.Add(1)
		first.closeSessions(func(*session) bool { return true })
		return nil, errors.New("nobody hears this")
	}, asker, relay)
	second.beBase(func(*http.Request) (*http.Response, error) { arrived.Add(1); return ok(http.NoBody, 0), nil }, asker, relay)

	for _, next := range []*node{relay, first} {
		next.hold(nil)
		_, err := asker.getFrom(next) // a kept connection is what tempts a retry
		check(t, err)
		arrived.Store(0)
		_, _, err = asker.toward(next, first, policy.FromBase).RoundTrip(request(t.Context(), http.MethodPost, nil))
		if e, ok := errors.AsType[*Error](err); !ok || !e.MaybeSent || arrived.Load() != 1 {
			t.Errorf("by way of %s: arrived %d times, and gave %#v", next.cfg.Name, arrived.Load(), err)
		}
	}
}

func TestAnUnsafeRequestOnADeadPathCanGoElsewhere(t *testing.T) {
	t.Parallel()
	l, base := relayed(t, nil)
	check(t, base.Close())
	body := strings.NewReader("order")
	_, _, err := l.RoundTrip(request(t.Context(), http.MethodPost, body))
	if e, ok := errors.AsType[*Error](err); !ok || e.MaybeSent || body.Len() != 5 {
		t.Errorf("%#v, with %d bytes unread", err, body.Len())
	}
}

func TestACutUploadIsNotPassedOffAsWhole(t *testing.T) {
	t.Parallel()
	ended := make(chan error, 1)
	begun := make(chan struct{})
	l, _ := relayed(t, func(req *http.Request) (*http.Response, error) {
		close(begun)
		_, err := io.ReadAll(req.Body)
		ended <- err
		return nil, errors.New("cut")
	})
	cut := readerFunc(func([]byte) (int, error) { <-begun; return 0, io.ErrUnexpectedEOF })
	_, _, err := l.RoundTrip(request(t.Context(), http.MethodPut, io.MultiReader(strings.NewReader("half"), cut)))
	if e, ok := errors.AsType[*Error](err); !ok || !e.MaybeSent || <-ended == nil {
		t.Errorf("got %#v", err)
	}
}

// A relay on the base station's machine must not lend outsiders its right to loopback.
func TestARequestFromAnotherMachineStaysForeign(t *testing.T) {
	t.Parallel()
	l, base := relayed(t, func(*http.Request) (*http.Response, error) { return ok(http.NoBody, 0), nil })
	for _, foreign := range []bool{false, true} {
		head := headOf(request(t.Context(), http.MethodGet, nil))
		head.foreign = foreign
		r, _, err := l.call(t.Context(), &call{head: head})
		check(t, err)
		check(t, r.body.Close())
		base.hostMu.Lock()
		if base.latest.SameHost == foreign {
			t.Errorf("foreign is %v, and so is SameHost", foreign)
		}
		base.hostMu.Unlock()
	}
}

func TestAnOpenNodeOffersOnlyItsCache(t *testing.T) {
	t.Parallel()
	var nodes []*node
	for _, name := range []string{"a", "b"} {
		cfg := testConfig(fmt.Sprint(name, time.Now().UnixNano()), [32]byte{name[0]})
		cfg.Open = true
		n, err := New(cfg)
		nodes = append(nodes, start(t, n, err))
	}
	a, b := nodes[0], nodes[1]
	b.SetBase(true)
	b.hold(content)
	meet(a, b)
	body, err := a.getFrom(b)
	if err != nil || !bytes.Equal(body, content) || a.view(b).Base {
		t.Errorf("%d bytes, %v, from %+v", len(body), err, a.view(b))
	}
	l := a.toward(b, b, policy.FromBase)
	_, _, get := l.RoundTrip(request(t.Context(), http.MethodGet, nil))
	_, _, dial := l.Dial(t.Context(), "guide.test:443")
	for _, err := range []error{get, dial} {
		if err == nil || !strings.Contains(err.Error(), "only its cache") {
			t.Errorf("asking for its uplink gave %v", err)
		}
	}
}
