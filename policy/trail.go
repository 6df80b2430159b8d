package policy

import (
	"fmt"
	"slices"

	"hopcache/peer/wire"
)

type noteKind uint8

const (
	foundNobody noteKind = iota
	foundNoBase
	askedZone
	askedPeer
	askedForStale
	knewOfNone
	triedCache
	triedBase
	triedUplink
	triedOwnStale
)

// note is a step as Trail needs it. The words are made only if they are wanted.
type note struct {
	what    noteKind
	node    wire.NodeID
	hops    int
	outcome Outcome // 0 if the source served
}

func (l *lookup) note(n note) {
	if n.what >= triedCache || !slices.Contains(l.notes, n) {
		l.notes = append(l.notes, n)
	}
}

// noteSource notes how the present source did. reply says if another answered on the way.
func (l *lookup) noteSource(o Outcome, reply wire.Reply) {
	s := l.source
	n := note{what: triedCache + noteKind(s.Kind-FromCache), node: s.Node, hops: s.Hops, outcome: o}
	if len(reply.Path) > 0 {
		if n.node, n.hops = reply.Node(), reply.Hops(); reply.Cached {
			n.what = triedCache
		}
	}
	l.note(n)
}

// Trail puts the steps tried so far into words.
func (n *Node) Trail(id LookupID) []string {
	l := n.lookups[id]
	if l == nil {
		return nil
	}
	trail := make([]string, len(l.notes))
	for i, note := range l.notes {
		trail[i] = n.words(note)
	}
	return trail
}

func (n *Node) words(t note) string {
	distance, result := fmt.Sprint(t.hops, " hops"), "served"
	if t.hops == 1 {
		distance = "1 hop"
	}
	if t.outcome != 0 {
		result = t.outcome.String()
	}
	switch t.what {
	case foundNobody:
		return "No other device is in range"
	case foundNoBase:
		return "No device with an uplink is in reach"
	case askedZone:
		return "Asked the devices within " + distance
	case askedPeer:
		return fmt.Sprintf("Asked %s, %s away", n.name(t.node), distance)
	case askedForStale:
		return "Asked the devices within " + distance + " for an older copy"
	case knewOfNone:
		return "No neighbour lists a copy"
	case triedCache:
		if t.hops == 0 {
			return fmt.Sprintf("The cache of %s: %s", n.name(t.node), result)
		}
		return fmt.Sprintf("The cache of %s, %s away: %s", n.name(t.node), distance, result)
	case triedBase:
		return fmt.Sprintf("Base station %s, %s away: %s", n.name(t.node), distance, result)
	case triedUplink:
		return "This device's uplink: " + result
	default:
		return "This device's older copy: " + result
	}
}
