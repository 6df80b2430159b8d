package peer

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"hopcache/peer/wire"
)

// Status is a node's view of the network. Ids are in hex.
type Status struct {
	ID     string      `json:"id"`
	Peers  []Peer      `json:"peers"`   // the zone and known base stations, nearest first
	Links  [][2]string `json:"links"`   // two-way links, each once
	OneWay []string    `json:"one_way"` // members that we hear but that do not hear us

	Port           int          `json:"port"`
	Interfaces     []Interface  `json:"interfaces"`
	InterfaceError string       `json:"interface_error,omitempty"` // why they could not be listed
	BroadcastError string       `json:"broadcast_error,omitempty"` // why the last one was not sent everywhere
	Static         []StaticPeer `json:"static"`
	MDNS           MDNS         `json:"mdns"`
	// WrongKeyFrom is where a broadcast under another key last came from, and
	// WrongKeyAge how many seconds ago.
	WrongKeyFrom string  `json:"wrong_key_from,omitempty"`
	WrongKeyAge  float64 `json:"wrong_key_age,omitempty"`

	Sent        Traffic `json:"sent"`
	Received    Traffic `json:"received"`
	Connections int     `json:"connections"` // to neighbours, now
	Transfers   int     `json:"transfers"`   // on those, now
	Answered    uint64  `json:"answered"`    // peers' requests, from our cache or uplink
	Relayed     uint64  `json:"relayed"`
	// Drops counts what was discarded or refused, by reason. The reasons
	// include "wrong key", "newer version" and "replay".
	Drops map[string]uint64 `json:"drops"`
}

// Peer is a node that can be reached now.
type Peer struct {
	ID      string  `json:"id"`
	Name    string  `json:"name"`
	Hops    int     `json:"hops"`
	Base    bool    `json:"base"`
	Relays  bool    `json:"relays"`  // false below its battery reserve
	Battery float64 `json:"battery"` // 0 to 1; negative if unknown
	Via     string  `json:"via"`     // the name of the neighbour that leads to it
	// Address is set for neighbours. Unicast says that one is not known to hear
	// our multicast, and gets copies.
	Address string `json:"address,omitempty"`
	Unicast bool   `json:"unicast,omitempty"`
}

// Interface is a network that the node is on.
type Interface struct {
	Name  string   `json:"name"`
	Addrs []string `json:"addrs"`
}

// StaticPeer is an entry of Config.Static.
type StaticPeer struct {
	Address string `json:"address"`
	Answers bool   `json:"answers"`
	Error   string `json:"error,omitempty"` // of resolving its name
}

// MDNS describes the last round of browsing.
type MDNS struct {
	Enabled    bool   `json:"enabled"`
	Error      string `json:"error,omitempty"`
	Seen       int    `json:"seen"`       // other nodes
	OtherKey   int    `json:"other_key"`  // of those, in another group
	Unanswered int    `json:"unanswered"` // of those, in our group but not neighbours
}

// Traffic counts protocol messages in one direction, before sealing.
type Traffic struct {
	Messages  map[string]uint64 `json:"messages"` // by type
	Datagrams uint64            `json:"datagrams"`
	Bytes     uint64            `json:"bytes"`
}

type counters struct {
	answered, relayed atomic.Uint64

	mu             sync.Mutex // guards what follows; nothing is called under it
	sent, received Traffic
	drops          map[string]uint64
}

func increment(m *map[string]uint64, key string) {
	if *m == nil {
		*m = map[string]uint64{}
	}
	(*m)[key]++
}

func (c *counters) drop(reason string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	increment(&c.drops, reason)
}

func (c *counters) messages(t *Traffic, msgs []wire.Message, size int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	t.Datagrams++
	t.Bytes += uint64(size)
	for _, m := range msgs {
		increment(&t.Messages, m.Type().String())
	}
}

func (c *counters) addTo(s *Status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.Answered, s.Relayed = c.answered.Load(), c.relayed.Load()
	s.Sent, s.Received = c.sent, c.received
	s.Sent.Messages, s.Received.Messages = maps.Clone(c.sent.Messages), maps.Clone(c.received.Messages)
	for reason, count := range c.drops {
		s.Drops[reason] += count
	}
}

// Status describes the network as this node sees it now.
func (n *Network) Status() Status {
	n.mu.Lock()
	view := n.node.Snapshot()
	n.mu.Unlock()
	l := n.link.Status()

	s := Status{
		ID: n.id.String(), Peers: []Peer{}, Links: [][2]string{}, OneWay: []string{}, Drops: map[string]uint64{},
		Port: l.Port, Interfaces: []Interface{}, Static: []StaticPeer{},
		InterfaceError: l.ListError, BroadcastError: l.BroadcastError,
		MDNS: MDNS{Enabled: n.cfg.MDNS, Error: l.MDNSError, Seen: l.Advertised, OtherKey: l.Foreign, Unanswered: l.Unanswered},
	}
	names := map[wire.NodeID]string{}
	for _, p := range view.Peers {
		names[p.ID] = p.Name
	}
	for _, p := range view.Peers {
		peer := Peer{
			ID: p.ID.String(), Name: p.Name, Hops: p.Hops, Base: p.Base, Relays: p.Relays, Battery: p.Battery,
			Via: cmp.Or(names[p.Via], p.Via.String()),
		}
		if near, ok := l.Neighbours[p.ID]; ok {
			peer.Address, peer.Unicast = near.Addr.String(), !near.Multicast
		}
		s.Peers = append(s.Peers, peer)
	}
	for _, pair := range view.Links {
		s.Links = append(s.Links, [2]string{pair[0].String(), pair[1].String()})
	}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(view.OneWay, l.OneWay)))) {
		s.OneWay = append(s.OneWay, id.String())
	}
	for _, i := range l.Interfaces {
		ifc := Interface{Name: i.Name}
		for _, a := range i.Addrs {
			ifc.Addrs = append(ifc.Addrs, a.String())
		}
		s.Interfaces = append(s.Interfaces, ifc)
	}
	for _, st := range l.Static {
		s.Static = append(s.Static, StaticPeer(st))
	}
	if l.WrongKeyFrom.IsValid() {
		s.WrongKeyFrom, s.WrongKeyAge = l.WrongKeyFrom.Addr().String(), time.Since(l.WrongKeyAt).Seconds()
	}
	maps.Copy(s.Drops, view.Drops)
	n.counts.addTo(&s)

	n.pool.mu.Lock()
	defer n.pool.mu.Unlock()
	s.Connections = len(n.pool.sessions)
	for _, session := range n.pool.sessions {
		s.Transfers += session.Streams()
	}
	return s
}
