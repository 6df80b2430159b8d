package link

import (
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"hopcache/peer/internal/seal"
	"hopcache/peer/wire"
)

func TestMain(m *testing.M) {
	// A zeroconf server sleeps between its announcements, even after Shutdown.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/grandcat/zeroconf.(*Server).probe"))
}

func TestNodesOnOneHostFindEachOther(t *testing.T) {
	group := newGroup()
	a, b, c := startNode(t, group, 1), startNode(t, group, 2), startNode(t, group, 3)
	outsider := startNode(t, newGroup(), 4)
	a.waitNeighbours(2, 3)
	b.waitNeighbours(1, 3)
	c.waitNeighbours(1, 2)

	a.Send(wire.Broadcast, []byte("all"))
	b.wait("the broadcast", func() bool { return len(b.received()) > 0 && len(c.received()) > 0 })
	a.Send(2, []byte("one"))
	b.wait("the unicast", func() bool { return len(b.received()) > 1 })
	a.wait("copies to stop", func() bool {
		a.broadcast([]byte{kindBeacon}, false)
		return a.Status().Neighbours[2].Multicast
	})
	outsider.wait("the other key to be noticed", func() bool { return outsider.Status().WrongKeyFrom.IsValid() })
	b.wantReceived("all", "one")
	c.wantReceived("all")
	outsider.wantReceived()
	outsider.waitNeighbours()

	c.close()
	a.waitNeighbours(2)
}

func TestStaticPeersNeedNoMulticast(t *testing.T) {
	group := newGroup()
	start := func(id uint64, static ...string) *node {
		n := newNode(t, group, id, func(c *Config) { c.Unicast, c.Static = true, static })
		n.Start()
		return n
	}
	a := start(1)
	b, c := start(2, a.addr().String()), start(3, a.addr().String())
	a.waitNeighbours(2, 3)
	b.waitNeighbours(1)
	c.waitNeighbours(1)
	a.Send(wire.Broadcast, []byte("copied"))
	b.wait("a copy of the broadcast", func() bool { return slices.Contains(b.received(), "copied") })
	if s := b.Status(); !s.Static[0].Answers || s.Neighbours[1].Multicast {
		t.Errorf("status %+v", s)
	}
}

func TestABusyPortIsNamed(t *testing.T) {
	a := startNode(t, newGroup(), 1)
	cfg := a.cfg
	cfg.Port = a.socks.port
	if _, err := Listen(cfg); err == nil || !strings.Contains(err.Error(), "peer.port") {
		t.Errorf("got %v", err)
	}
}

func TestReplaysHaveNoEffect(t *testing.T) {
	group := newGroup()
	a, m, recorder := newNode(t, group, 1, nil), newMember(t, group, 2), newMember(t, group, 3)
	a.refreshInterfaces()
	before := m.sender.Seal(0, []byte{kindMessages, 'x'}) // which a never heard
	tape := append(m.join(a), before, m.say(a, "once"))
	replay := func(to *node) {
		for _, packet := range tape {
			m.deliver(to, packet)
			recorder.deliver(to, packet)
		}
	}
	replay(a)
	a.wantReceived("once")
	if addr, _ := a.Address(2); addr != m.addr() || a.count("replay") == 0 {
		t.Errorf("the neighbour is at %v, after %d replays", addr, a.count("replay"))
	}

	// Nor once the sender has been forgotten, or the receiver has restarted.
	tape = append(tape, m.deliver(a, m.sender.Seal(0, []byte{kindGoodbye})))
	restarted := newNode(t, group, 4, nil)
	restarted.refreshInterfaces()
	for _, n := range []*node{a, restarted} {
		replay(n)
		n.waitNeighbours()
	}
	a.wantReceived("once")
	restarted.wantReceived()

	m.join(restarted)
	replay(restarted)
	m.say(restarted, "new")
	restarted.wantReceived("new")
}

func TestAOneWayLinkIsNoLink(t *testing.T) {
	group := newGroup()
	a, m := startNode(t, group, 1), newMember(t, group, 2)
	a.wait("the one-way link to be shown", func() bool {
		m.say(a, "unanswerable")
		return slices.Equal(a.Status().OneWay, []wire.NodeID{2})
	})
	a.wantReceived()
	a.waitNeighbours()
}

func TestOnlyASilentSuspectIsLost(t *testing.T) {
	group := newGroup()
	a := startNode(t, group, 1)
	startNode(t, group, 2)
	newMember(t, group, 3).join(a)
	a.waitNeighbours(2, 3)
	a.Suspect(2)
	a.wait("the silent one to be lost", func() bool {
		a.SuspectQuiet()
		return a.count("lost") > 0
	})
	a.waitNeighbours(2)
	a.wait("a ping's answer", func() bool { return a.Ping(2) })
	if lost := a.count("lost"); lost != 1 {
		t.Errorf("%d were lost", lost)
	}
}

func TestARestartedNeighbourReplacesItsGhost(t *testing.T) {
	group := newGroup()
	a, m := startNode(t, group, 1), newMember(t, group, 2)
	m.join(a)
	m.id, m.sender = 3, group.Sender(3)
	m.join(a)
	if _, ok := a.Address(2); ok {
		t.Error("the ghost is still there")
	}
	a.waitNeighbours(3)
}

func TestAFloodIsCutOffForItsSenderAlone(t *testing.T) {
	group := newGroup()
	a, loud, quiet := startNode(t, group, 1), newMember(t, group, 2), newMember(t, group, 3)
	loud.join(a)
	quiet.join(a)
	a.locked(func(*outbox) { a.neighbours[2].limit.SetLimit(0) }) // however slow this machine is
	for range 2 * datagramBurst {
		loud.say(a, "flood")
	}
	quiet.say(a, "heard")
	if got := a.received(); len(got) > datagramBurst+1 || got[len(got)-1] != "heard" || a.count("datagram rate") < datagramBurst {
		t.Errorf("%d delivered, %d dropped", len(got), a.count("datagram rate"))
	}
}

func TestNeighboursAndStrangersAreLimited(t *testing.T) {
	group := newGroup()
	a := newNode(t, group, 1, nil)
	a.refreshInterfaces()
	for id := range uint64(maxNeighbours + 1) {
		newMember(t, group, 2+id).join(a)
	}
	m := newMember(t, group, 1000)
	for id := range uint64(3 * maxStrangers) {
		m.deliver(a, group.Sender(1000+id).Seal(0, []byte{kindBeacon}))
	}
	a.locked(func(*outbox) {
		if len(a.neighbours) != maxNeighbours || len(a.strangers) != maxStrangers || a.count("too many neighbours") != 1 {
			t.Errorf("%d neighbours and %d strangers", len(a.neighbours), len(a.strangers))
		}
	})
}

func TestLaterVersionsAreCountedAndSkipped(t *testing.T) {
	group := newGroup()
	a, m := startNode(t, group, 1), newMember(t, group, 2)
	m.join(a)
	later := m.sender.Seal(0, []byte{kindMessages, 'x'})
	later[0] += 2
	m.deliver(a, later)
	m.deliver(a, m.sender.Seal(0, []byte{200, 'y'}))
	m.say(a, "understood")
	a.wantReceived("understood")
	if n := a.count(seal.ErrNewer.Error()); n != 1 {
		t.Errorf("%d counted as newer", n)
	}
}

func TestControlTrafficIsMetered(t *testing.T) {
	group := newGroup()
	a, m := newNode(t, group, 1, nil), newMember(t, group, 2)
	a.socks.closed = true // other tests' broadcasts would count
	a.refreshInterfaces()
	heard := slices.Concat(m.join(a)...)
	before := a.cfg.Meter.Totals()
	a.Send(2, []byte("12345"))
	_ = m.conn.SetReadDeadline(time.Now().Add(patience))
	size, err := m.conn.Read(make([]byte, 2048))
	after := a.cfg.Meter.Totals()
	if err != nil || before.SentBytes == 0 || after.SentBytes-before.SentBytes != int64(size) || after.ReceivedBytes != int64(len(heard)) {
		t.Errorf("sent %d (%v) and heard %d; metered %+v, then %+v", size, err, len(heard), before, after)
	}
}

// FuzzPayload is what a member can put inside a datagram that opens.
func FuzzPayload(f *testing.F) {
	for kind := range byte(kindGoodbye + 2) {
		f.Add([]byte{kind}, true)
		f.Add(append([]byte{kind, 1}, "echo5678nonce678"...), kind%2 == 0)
	}
	group := newGroup()
	a, m := newNode(f, group, 1, nil), newMember(f, group, 2)
	a.refreshInterfaces()
	f.Fuzz(func(t *testing.T, payload []byte, unicast bool) {
		var to uint64
		if unicast {
			to = 1
		}
		m.deliver(a, m.sender.Seal(to, payload))
		if len(a.received()) > 0 || a.count("found") > 0 {
			t.Error("a sender that never echoed a challenge was believed")
		}
	})
}
