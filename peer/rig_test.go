package peer

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"hopcache/energymodel"
	"hopcache/internal/testnet"
	"hopcache/peer/wire"
	"hopcache/policy"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "10") // the tests mostly wait; the command line still overrides this
	goleak.VerifyTestMain(m)
}

const patience = 30 * time.Second

var (
	objectID = [16]byte{1, 2, 3}
	content  = testnet.Body("content", 300<<10)
)

// node is a Network on loopback, and its Host.
type node struct {
	*Network
	t *testing.T

	hostMu sync.Mutex
	latest Inbound                            // at the uplink
	lend   func(*http.Request) *http.Response // objectID, if it is held
	uplink func(*http.Request) (*http.Response, error)
	tunnel func(hostport string) (net.Conn, error)
}

func testConfig(name string, key [32]byte) Config {
	return Config{
		Name: name, Key: key, Scheme: "ladder", Interfaces: []string{"lo"},
		Meter: energymodel.NewMeter(energymodel.Model{}),
	}
}

func start(t *testing.T, network *Network, err error) *node {
	t.Helper()
	check(t, err)
	n := &node{Network: network, t: t}
	t.Cleanup(func() { check(t, n.Close()) })
	check(t, n.Start(n))
	return n
}

// group starts nodes that share a key, and waits until all see each other.
func group(t *testing.T, names ...string) []*node {
	t.Helper()
	var key [32]byte
	_, _ = rand.Read(key[:]) // never fails
	var nodes []*node
	for _, name := range names {
		n, err := New(testConfig(name, key))
		nodes = append(nodes, start(t, n, err))
	}
	meet(nodes...)
	return nodes
}

func meet(nodes ...*node) {
	for _, a := range nodes {
		for _, b := range nodes {
			a.wait(a.cfg.Name+" to see "+b.cfg.Name, func() bool { return a == b || a.view(b).Hops == 1 })
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (n *node) wait(what string, done func() bool) {
	n.t.Helper()
	testnet.Wait(n.t, patience, what, done)
}

func (n *node) view(other *node) Peer {
	peers := n.Status().Peers
	if i := slices.IndexFunc(peers, func(p Peer) bool { return p.Name == other.cfg.Name }); i >= 0 {
		return peers[i]
	}
	return Peer{}
}

func ok(body io.Reader, length int) *http.Response {
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Etag": {`"1"`}}, ContentLength: int64(length), Body: io.NopCloser(body)}
}

func (n *node) holdWith(lend func(*http.Request) *http.Response) {
	n.hostMu.Lock()
	defer n.hostMu.Unlock()
	n.lend = lend
}

func (n *node) hold(body []byte) {
	n.holdWith(func(*http.Request) *http.Response { return ok(bytes.NewReader(body), len(body)) })
}

// beBase gives n an uplink, and waits until the others know.
func (n *node) beBase(uplink func(*http.Request) (*http.Response, error), others ...*node) {
	n.hostMu.Lock()
	n.uplink = uplink
	n.hostMu.Unlock()
	n.SetBase(true)
	for _, o := range others {
		o.wait("the base station to be known", func() bool { return o.view(n).Base })
	}
}

func (n *node) Probe(id [16]byte, _ int64) (policy.Holding, bool) {
	n.hostMu.Lock()
	defer n.hostMu.Unlock()
	return policy.Holding{TTL: time.Hour, Size: -1, Complete: true}, n.lend != nil && id == objectID
}

func (*node) Keys(func([16]byte) bool)                   {}
func (*node) Demand([16]byte)                            {}
func (*node) Keep(*http.Request, *http.Response, Served) {}

func (n *node) FromCache(req *http.Request, in Inbound) (*http.Response, policy.Holding, bool) {
	h, held := n.Probe(in.ID, 0)
	if !held {
		return nil, h, false
	}
	n.hostMu.Lock()
	lend := n.lend
	n.hostMu.Unlock()
	return lend(req), h, true
}

func (n *node) FromUplink(req *http.Request, in Inbound) (*http.Response, policy.Holding, bool, error) {
	n.hostMu.Lock()
	uplink := n.uplink
	n.latest = in
	n.hostMu.Unlock()
	resp, err := uplink(req)
	return resp, policy.Holding{Size: -1}, false, err
}

func (n *node) DialUplink(_ context.Context, hostport string) (net.Conn, error) {
	n.hostMu.Lock()
	defer n.hostMu.Unlock()
	return n.tunnel(hostport)
}

func request(ctx context.Context, method string, body io.Reader) *http.Request {
	req, _ := http.NewRequestWithContext(ctx, method, "http://guide.test/a%2Fb?q=1", body) // the URL is sound
	return req
}

// get walks the ladder for objectID as the proxy does, until a body arrives whole.
func (n *node) get() ([]byte, Served, error) {
	l := n.Lookup(policy.Request{Key: objectID, Cacheable: true})
	defer l.Close()
	for {
		if _, err := l.Next(n.t.Context()); err != nil {
			return nil, Served{}, err
		}
		resp, served, err := l.RoundTrip(request(n.t.Context(), http.MethodGet, nil))
		if failure, ok := errors.AsType[*Error](err); ok {
			l.Report(failure.Outcome)
			continue
		} else if err != nil {
			return nil, Served{}, err
		}
		l.Accept(policy.Holding{TTL: time.Hour, Size: resp.ContentLength})
		if body, err := io.ReadAll(resp.Body); err == nil {
			return body, served, nil
		}
		l.Report(policy.Broken)
	}
}

// wantFrom asks until the object arrives, since a busy machine can outlast a query's timeout.
func (n *node) wantFrom(holder *node, want []byte) {
	n.t.Helper()
	n.wait("the object", func() bool {
		body, served, err := n.get()
		if err == nil && (!bytes.Equal(body, want) || served != Served{Detail: "zone", Peer: holder.cfg.Name, Hops: 1, Node: uint64(holder.id)}) {
			n.t.Fatalf("%d bytes from %+v", len(body), served)
		}
		return err == nil
	})
}

// toward is a lookup that has reached target by way of next. On loopback all
// hear each other, so the policy would never choose a relay.
func (n *node) toward(next, target *node, kind policy.SourceKind) *Lookup {
	fetch := wire.Fetch{Base: kind == policy.FromBase, Target: target.id, Trail: []wire.NodeID{n.id}}
	if !fetch.Base {
		fetch.Cacheable, fetch.Want.Key = true, n.group.Hide(objectID)
	}
	return &Lookup{n: n.Network, current: &policy.Source{Kind: kind, Next: next.id, Fetch: fetch}}
}

func (n *node) getFrom(holder *node) ([]byte, error) {
	resp, _, err := n.toward(holder, holder, policy.FromCache).RoundTrip(request(n.t.Context(), http.MethodGet, nil))
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	return io.ReadAll(resp.Body)
}

// intercept makes n's connection to other pass through between, which gets both sides.
func (n *node) intercept(other *node, between func(near, far net.Conn)) {
	n.t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	check(n.t, err)
	defer ln.Close()
	own, err := net.Dial("tcp", ln.Addr().String())
	check(n.t, err)
	near, err := ln.Accept()
	check(n.t, err)
	far := other.connect()
	n.t.Cleanup(func() { near.Close() })
	go between(near, far)
	_, err = n.handshake(n.t.Context(), own, other.id)
	check(n.t, err)
}

// connect makes a bare connection to n's port.
func (n *node) connect() net.Conn {
	n.t.Helper()
	c, err := net.DialTCP("tcp", nil, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: n.link.Status().Port})
	check(n.t, err)
	n.t.Cleanup(func() { c.Close() })
	return c
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// hang blocks until the request is given up.
func hang(req *http.Request) io.Reader {
	return readerFunc(func([]byte) (int, error) {
		<-req.Context().Done()
		return 0, req.Context().Err()
	})
}
