package peer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"hopcache/peer/internal/mux"
	"hopcache/peer/wire"
	"hopcache/policy"
)

func TestABadHolderYieldsToAGoodOne(t *testing.T) {
	t.Parallel()
	half := func() io.Reader { return bytes.NewReader(content[:len(content)/2]) }
	for name, c := range map[string]struct {
		lend func(*http.Request) *http.Response
		want error
	}{
		"stalls before the head": {func(req *http.Request) *http.Response { return ok(hang(req), len(content)) }, errStalled},
		"stalls in the body": {func(req *http.Request) *http.Response {
			return ok(io.MultiReader(half(), hang(req)), len(content))
		}, errStalled},
		"drips": {func(*http.Request) *http.Response {
			return ok(readerFunc(func([]byte) (int, error) { time.Sleep(20 * time.Millisecond); return 1, nil }), len(content))
		}, errStalled},
		"sends less than it said": {func(*http.Request) *http.Response { return ok(half(), len(content)) }, io.ErrUnexpectedEOF},
		"sends more than it said": {func(*http.Request) *http.Response { return ok(bytes.NewReader(content), 1000) }, errLength},
		"finds a damaged block": {func(*http.Request) *http.Response {
			return ok(io.MultiReader(half(), iotest.ErrReader(errors.New("bad checksum"))), -1)
		}, mux.ErrReset},
		"panics": {func(*http.Request) *http.Response { panic("a bug") }, mux.ErrReset},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := group(t, "asker", "bad", "good")
			asker, bad, good := nodes[0], nodes[1], nodes[2]
			bad.holdWith(c.lend)
			good.hold(content)
			good.SetBattery(0.3, true) // so the bad one ranks first
			direct := make(chan error)
			go func() {
				_, err := asker.getFrom(bad)
				direct <- err
			}()
			asker.wantFrom(good, content)
			if err := <-direct; err == nil || err.Error() != c.want.Error() {
				t.Errorf("got %v, want %v", err, c.want)
			}
		})
	}
}

func TestTheLastBytesWaitForTheEnd(t *testing.T) {
	t.Parallel()
	nodes := group(t, "a", "b")
	nodes[1].holdWith(func(*http.Request) *http.Response { return ok(bytes.NewReader(content), 1000) })
	if body, _ := nodes[0].getFrom(nodes[1]); len(body) >= 1000 {
		t.Errorf("a reader got %d bytes of a body said to have 1000", len(body))
	}
}

func TestDamageOnTheWayIsNoticed(t *testing.T) {
	t.Parallel()
	nodes := group(t, "a", "b")
	a, b := nodes[0], nodes[1]
	b.hold(content)
	a.intercept(b, func(near, far net.Conn) {
		go func() { _, _ = io.Copy(far, near) }()
		_, _ = io.CopyN(near, far, 100<<10)
		flipped := []byte{0}
		_, _ = io.ReadFull(far, flipped)
		flipped[0] ^= 1
		_, _ = io.Copy(near, io.MultiReader(bytes.NewReader(flipped), far))
	})
	if body, err := a.getFrom(b); err == nil || len(body) == 0 || !bytes.HasPrefix(content, body) {
		t.Errorf("%d bytes, %v", len(body), err)
	}
	a.wantFrom(b, content)
}

// The tests that keep a core busy are not parallel: they would starve the others' nodes.

func TestAFloodOfQueriesIsCutOff(t *testing.T) {
	nodes := group(t, "asker", "holder", "loud")
	asker, holder, loud := nodes[0], nodes[1], nodes[2]
	holder.hold(content)
	queries := make([]wire.Message, 10000)
	for i := range queries {
		queries[i] = &wire.Query{Flood: wire.Flood{Seq: uint16(i)}, Want: wire.Want{Key: loud.group.Hide(objectID)}}
	}
	holder.receive(loud.id, wire.Append(nil, queries...)) // at one instant, however slow this machine is
	if s := holder.Status(); s.Sent.Messages["hit"] == 0 || s.Sent.Messages["hit"] > 5000 || s.Drops["query rate"] < 5000 {
		t.Errorf("sent %v and dropped %v", s.Sent.Messages, s.Drops)
	}
	asker.wantFrom(holder, content)
}

func TestALaterVersionIsUnderstoodAsFarAsItCanBe(t *testing.T) {
	t.Parallel()
	nodes := group(t, "new", "old")
	later, old := nodes[0], nodes[1]
	old.hold([]byte("body"))
	query := wire.Append(nil, &wire.Query{Flood: wire.Flood{Seq: 9}, Want: wire.Want{Key: old.group.Hide(objectID)}})
	later.link.Send(old.id, slices.Concat([]byte{wire.Version + 1, 200, 3, 'n', 'e', 'w'}, query[1:]))
	later.link.Send(old.id, query[:len(query)-1])
	old.wait("the query to be answered", func() bool {
		s := old.Status()
		return s.Sent.Messages["hit"] == 1 && s.Drops["unknown message"] == 1 && s.Drops["malformed"] == 1
	})

	head := headOf(request(t.Context(), http.MethodGet, nil))
	head.fetch = later.toward(old, old, policy.FromCache).current.Fetch
	fields := append(head.append(nil)[4:], "a new field"...)
	s, _, err := later.session(t.Context(), old.id)
	check(t, err)
	for kind, want := range map[byte]string{typeRequest: "body", 99: "could not read the request: malformed head"} {
		st, err := s.Open()
		check(t, err)
		_, err = st.Send(appendHead(nil, kind, func(b []byte) []byte { return append(b, fields...) }), true)
		check(t, err)
		if got, err := io.ReadAll(st); err != nil || !strings.HasSuffix(string(got), want) {
			t.Errorf("a head of type %d gave %q, %v", kind, got, err)
		}
	}
}

func TestOneNeighbourCannotTakeEveryTransfer(t *testing.T) {
	nodes := group(t, "greedy", "base", "modest")
	greedy, base, modest := nodes[0], nodes[1], nodes[2]
	var serving atomic.Int32
	base.beBase(func(req *http.Request) (*http.Response, error) { serving.Add(1); return ok(hang(req), -1), nil }, greedy, modest)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ask := func(n *node) error {
		_, _, err := n.toward(base, base, policy.FromBase).RoundTrip(request(ctx, http.MethodGet, nil))
		return err
	}
	for _, limit := range []int32{mux.MaxStreams, maxInboundPerNeighbour} {
		_, err := greedy.dial(base.id)
		for check(t, err); err == nil; {
			err = ask(greedy)
		}
		if e, ok := errors.AsType[*Error](err); !ok || e.Outcome != policy.Refused || serving.Load() != limit {
			t.Fatalf("after %d transfers, want %d: %v", serving.Load(), limit, err)
		}
	}
	check(t, ask(modest))
	cancel()
	base.wait("the transfers to be freed", func() bool {
		base.pool.mu.Lock()
		defer base.pool.mu.Unlock()
		return base.pool.allInbound == 0 && len(base.pool.inbound) == 0
	})

	for range 2 * maxSessionsPerNeighbour {
		_, err := greedy.dial(base.id)
		check(t, err)
	}
	base.wait("old connections to be closed", func() bool { return base.Status().Connections <= maxSessionsPerNeighbour+1 })
}

func TestUnfinishedHandshakesAreLimitedAndExpire(t *testing.T) {
	t.Parallel()
	nodes := group(t, "a", "b")
	a, b := nodes[0], nodes[1]
	b.hold(content)
	a.wantFrom(b, content)
	var idle []net.Conn
	b.wait("a surplus to be refused", func() bool {
		for range maxHandshakesPerHost / 2 {
			idle = append(idle, b.connect())
		}
		b.pool.mu.Lock()
		unfinished := len(b.pool.handshakes)
		b.pool.mu.Unlock()
		if unfinished > maxHandshakesPerHost {
			t.Fatalf("%d unfinished handshakes from one address", unfinished)
		}
		return b.Status().Drops["too many handshakes"] > 0
	})
	a.wantFrom(b, content)
	for _, c := range idle {
		check(t, c.SetReadDeadline(time.Now().Add(patience)))
		if _, err := io.ReadAll(c); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("a connection that says nothing was kept")
		}
	}
}
