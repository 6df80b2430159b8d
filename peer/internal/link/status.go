package link

import (
	"net/netip"
	"strconv"
	"time"

	"hopcache/peer/wire"
)

// Status is what the link knows that helps to explain a missing neighbour.
type Status struct {
	Port           int
	Interfaces     []Interface
	ListError      string
	BroadcastError string
	MDNSError      string
	// Advertised counts other nodes in the last mDNS round, Foreign those with
	// another key, and Unanswered the members that are not neighbours.
	Advertised, Foreign, Unanswered int
	WrongKeyFrom                    netip.AddrPort
	WrongKeyAt                      time.Time
	// OneWay lists members that we hear but that do not answer.
	OneWay     []wire.NodeID
	Neighbours map[wire.NodeID]Neighbour
	Static     []Static
}

// Neighbour is a verified member one hop away.
type Neighbour struct {
	Addr      netip.AddrPort
	Multicast bool // it hears ours
}

// Static is the state of an entry of peer.static.
type Static struct {
	Address string
	Answers bool
	Error   string
}

// Status returns the link's state now.
func (l *Link) Status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.status
	s.Port, s.Interfaces = l.socks.port, l.interfaces
	s.Neighbours = make(map[wire.NodeID]Neighbour, len(l.neighbours))
	for id, n := range l.neighbours {
		s.Neighbours[id] = Neighbour{Addr: n.best.addr, Multicast: n.hearsUs}
	}
	for _, n := range l.strangers {
		if time.Since(n.since) > time.Second && time.Since(n.broadcast.at) < quietAfter {
			s.OneWay = append(s.OneWay, n.node())
		}
	}
	for _, st := range l.statics {
		s.Static = append(s.Static, Static{Address: st.text, Answers: l.answers(st), Error: errorText(st.err)})
	}
	s.Advertised = len(l.advertised)
	for instance, member := range l.advertised {
		id, _ := strconv.ParseUint(instance, 16, 64) // hints has parsed it before
		if !member {
			s.Foreign++
		} else if l.neighbours[wire.NodeID(id)] == nil {
			s.Unanswered++
		}
	}
	return s
}
