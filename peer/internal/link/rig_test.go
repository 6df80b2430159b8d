package link

import (
	"crypto/rand"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"hopcache/energymodel"
	"hopcache/internal/testnet"
	"hopcache/peer/internal/seal"
	"hopcache/peer/wire"
)

// Links here keep to loopback. Other interfaces are in the integration tests.

const patience = 20 * time.Second

func newGroup() *seal.Group {
	var key [32]byte
	_, _ = rand.Read(key[:]) // never fails
	return seal.NewGroup(key)
}

// node is a Link and what it has reported.
type node struct {
	*Link
	t     testing.TB
	close func()

	seenMu   sync.Mutex
	payloads []string
	events   map[string]int // drops by reason, and "found", "moved" and "lost"
}

func newNode(t testing.TB, group *seal.Group, id uint64, change func(*Config)) *node {
	t.Helper()
	n := &node{t: t, events: map[string]int{}}
	count := func(event string) {
		n.seenMu.Lock()
		defer n.seenMu.Unlock()
		n.events[event]++
	}
	cfg := Config{
		ID: id, Group: group, Interfaces: []string{"lo"}, Meter: energymodel.NewMeter(energymodel.Model{}), Drop: count,
		Found: func(wire.NodeID) { count("found") }, Lost: func(wire.NodeID) { count("lost") },
		Moved: func(wire.NodeID) { count("moved") }, Accept: func(c net.Conn) { c.Close() },
		Receive: func(_ wire.NodeID, payload []byte) {
			n.seenMu.Lock()
			defer n.seenMu.Unlock()
			n.payloads = append(n.payloads, string(payload))
		},
	}
	if change != nil {
		change(&cfg)
	}
	var err error
	if n.Link, err = Listen(cfg); err != nil {
		t.Fatal(err)
	}
	n.close = sync.OnceFunc(n.Close)
	t.Cleanup(n.close)
	return n
}

func startNode(t testing.TB, group *seal.Group, id uint64) *node {
	n := newNode(t, group, id, nil)
	n.Start()
	return n
}

// startDeaf starts a node on a network that filters our multicast.
func startDeaf(t testing.TB, group *seal.Group, id uint64, change func(*Config)) *node {
	n := newNode(t, group, id, change)
	n.socks.closed = true // so it joins no group
	n.Start()
	return n
}

func (n *node) addr() netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), uint16(n.socks.port))
}

func (n *node) count(event string) int {
	n.seenMu.Lock()
	defer n.seenMu.Unlock()
	return n.events[event]
}

func (n *node) received() []string {
	n.seenMu.Lock()
	defer n.seenMu.Unlock()
	return slices.Clone(n.payloads)
}

func (n *node) wait(what string, done func() bool) {
	n.t.Helper()
	testnet.Wait(n.t, patience, what, done)
}

func (n *node) waitNeighbours(ids ...wire.NodeID) {
	n.t.Helper()
	n.wait("the neighbours", func() bool {
		have := n.Status().Neighbours
		return len(have) == len(ids) && !slices.ContainsFunc(ids, func(id wire.NodeID) bool { return !have[id].Addr.IsValid() })
	})
}

func (n *node) wantReceived(want ...string) {
	n.t.Helper()
	if got := n.received(); !slices.Equal(got, want) {
		n.t.Errorf("received %q, want %q", got, want)
	}
}

// member is a neighbour played by the test. What it sends is handled before
// the call returns, and what it is sent comes to a socket of its own.
type member struct {
	t      testing.TB
	id     uint64
	sender *seal.Sender
	conn   *net.UDPConn
}

func newMember(t testing.TB, group *seal.Group, id uint64) *member {
	t.Helper()
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return &member{t: t, id: id, sender: group.Sender(id), conn: conn}
}

func (m *member) addr() netip.AddrPort { return unmap(m.conn.LocalAddr().(*net.UDPAddr).AddrPort()) }

func (m *member) deliver(to *node, packet []byte) []byte {
	to.receive(packet, m.addr(), false)
	return packet
}

func (m *member) say(to *node, text string) []byte {
	return m.deliver(to, m.sender.Seal(0, append([]byte{kindMessages}, text...)))
}

// join answers the challenge that a beacon earns, and returns both datagrams.
func (m *member) join(to *node) [][]byte {
	m.t.Helper()
	beacon := m.deliver(to, m.sender.Seal(0, []byte{kindBeacon}))
	_ = m.conn.SetReadDeadline(time.Now().Add(patience))
	for buf := make([]byte, 2048); ; {
		size, err := m.conn.Read(buf)
		if err != nil {
			m.t.Fatal(err)
		}
		h, _ := seal.ParseHeader(buf[:size])
		if b, err := to.cfg.Group.Sender(to.cfg.ID).Open(h, m.id, buf[:size]); err == nil && b[0] == kindProbe {
			answer := binary.BigEndian.AppendUint64(append([]byte{kindProbe, 0}, b[10:18]...), 0)
			return [][]byte{beacon, m.deliver(to, m.sender.Seal(to.cfg.ID, answer))}
		}
	}
}
