package policy

import (
	"slices"
	"time"

	"hopcache/peer/wire"
)

// This is how adaptive gets by when broadcasts are late or lost.
//
// With few neighbours it sends each a unicast instead. In any neighbourhood one
// node is the registrar: those who would go to the origin ask it first, and it
// sends all but the first of them to that one. It is only a hint, so nothing
// breaks when nodes disagree about who the registrar is.

const (
	// Up to fewNeighbours, unicasts cost little more than a broadcast. Up to
	// manyNeighbours, they are worth their cost when broadcasts are known to fail.
	fewNeighbours  = 4
	manyNeighbours = 8
	// registrarFloor is the least wait for the registrar, which may doze for a DTIM
	// period of 3 before we have measured that. It always answers, so the whole
	// wait is paid only once, when it has gone.
	registrarFloor = 350 * time.Millisecond
	// claimProof is how soon a claimant that keeps its object has listed it.
	claimProof = 10 * time.Second
)

// troubled reports whether broadcasts have been measured to be late or lossy.
func (s *adaptive) troubled() bool { return s.zone.Lossy() || s.zone.Hold() > 0 }

// losesNews reports whether indexes are out of date because broadcasts are lost,
// and not merely because their owners come and go.
func (s *adaptive) losesNews() bool { return s.zone.Lossy() && !s.zone.Restless(s.now) }

// copyToFew sends m by unicast to a few neighbours that stay put. That guards
// against a loss that has not been measured yet.
func (s *adaptive) copyToFew(m wire.Message) bool {
	return !s.zone.Restless(s.now) && s.zone.Copy(m, fewNeighbours)
}

// announce sends news that needs no answer. On troubled air the registrar will
// pass it on to whoever asks, so dozing neighbours are not woken for it. But a
// newcomer may have missed the registrar's first hellos, and ask another node.
func (s *adaptive) announce(m wire.Message) {
	if s.troubled() && !s.zone.HasNewcomer(s.now) || !s.copyToFew(m) {
		s.send(wire.Broadcast, m)
	}
	if _, news := m.(*wire.Digest); news && s.zone.Lossy() {
		s.copyToRegistrar(m, nil)
	}
}

func (s *adaptive) copyToRegistrar(m wire.Message, have []wire.NodeID) {
	if id := s.registrar(); id != s.cfg.ID && !slices.Contains(have, id) {
		s.send(id, m)
	}
}

// spread sends a query by unicast to those who must hear it, where that is better.
func (s *adaptive) spread(q *wire.Query, _ float64) {
	named := union(q.Asked, q.Relays)
	switch {
	case q.Claim:
		s.announce(q)
	case q.Blind: // The last try may find a node that we do not know, or one that missed the others.
		s.send(wire.Broadcast, q)
		if s.zone.Lossy() || !s.zone.Restless(s.now) {
			s.zone.Copy(q, manyNeighbours)
		}
	case len(q.Asked) > 0 && len(q.Path) == 0 && s.troubled() && len(named) <= manyNeighbours:
		for _, id := range named {
			s.send(id, q)
		}
	case s.zone.Lossy() && s.zone.Copy(q, manyNeighbours) || s.copyToFew(q):
	default:
		s.send(wire.Broadcast, q)
		if s.zone.Lossy() {
			named = named[:min(len(named), manyNeighbours)]
			for _, id := range named {
				if s.zone.Linked(id) {
					s.send(id, q)
				}
			}
			s.copyToRegistrar(q, named)
		}
	}
}

func union(a, b []wire.NodeID) []wire.NodeID {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}

// registrar is the node with the lowest id among us and our neighbours. Those
// on mains come first, since they seldom doze and have energy to spare.
func (s *adaptive) registrar() wire.NodeID {
	best, mains := s.cfg.ID, s.mains
	for nb := range s.zone.Neighbours(s.now) {
		if !nb.Relays || s.zone.Shunned(s.now, nb.ID) || !s.digests.vouches(nb.ID) || nb.ID == s.silent.node && s.now < s.silent.until {
			continue
		}
		if best == s.cfg.ID && !s.serving || nb.Mains && !mains || nb.Mains == mains && nb.ID < best {
			best, mains = nb.ID, nb.Mains
		}
	}
	return best
}

// reserve asks the registrar before we go to the origin, if a claim of ours or
// of another node could come too late or not at all, as it could on air that we
// have not measured yet. Before a base station, which merges requests itself, it
// asks only for news that we may have missed.
func (s *adaptive) reserve(l *lookup) {
	own := cacheHops(l) == 0
	if needed := own && (s.troubled() || !s.zone.Measured()) || s.losesNews(); !needed || !l.backed() || !l.patient() {
		return
	}
	id := s.registrar()
	if id == s.cfg.ID {
		if node, ok := s.refer(l.Key); ok {
			l.believe(node)
		}
		return
	}
	if slices.Contains(l.tried, id) {
		return
	}
	q := wire.Query{Asked: []wire.NodeID{id}, Refer: true, Reserve: own && s.serving && l.Offset == 0}
	// While the question waits for a dozing registrar, our own radio may doze off, so the answer is held too.
	l.query(round{query: q, hops: 1, floor: registrarFloor + 2*s.zone.Hold()})
	l.unanswered = func() { s.silent = sighting{node: id, until: s.now + minSilence} }
}

// refer names a neighbour that lists an object or has claimed it.
func (s *adaptive) refer(key Key) (wire.NodeID, bool) {
	if best := s.bestLister(key, 0, nil); best != 0 {
		return best, true
	}
	seen, ok := s.sightings.Peek(key)
	if !ok || s.now >= seen.until || !s.zone.Linked(seen.node) {
		return 0, false
	}
	// An index that is newer than the claim and lacks the object shows that it was not kept.
	_, sure := s.digests.lists(seen.node, wire.PrintOf(key))
	return seen.node, !sure || s.digests.byID[seen.node].heard < seen.at+claimProof
}

// vouches reports whether we know what each neighbour but the asker holds.
func (s *adaptive) vouches(q *wire.Query, asker wire.NodeID) bool {
	for nb := range s.zone.Neighbours(s.now) {
		if _, sure := s.digests.lists(nb.ID, wire.PrintOf(q.Want.Key)); !sure && nb.Relays && nb.ID != asker {
			return false
		}
	}
	return true
}

// answerFor answers a query that asks us about our neighbours too, and reports
// whether that has settled it, so that it need not be passed on.
func (s *adaptive) answerFor(from wire.NodeID, q *wire.Query) (settled bool) {
	key := q.Want.Key
	reply := func(answer wire.Answer, ttl time.Duration) *wire.Hit {
		return s.answer(s.zone.Back(from, &q.Flood), q.Seq, answer, ttl)
	}
	h, held := s.holds(q.Want)
	holder, known := s.refer(key)
	switch {
	case held && (!h.Arriving || h.Size >= 0):
		s.credit(from)
		reply(wire.Holds, h.TTL)
	case s.fetching(key):
		reply(wire.Fetching, 0)
	case known && holder != from:
		reply(wire.Refers, 0).Holder = holder
	case held: // We are fetching it for a peer, and have no header yet.
		reply(wire.Fetching, 0)
	case q.Reserve:
		s.sight(key, from, sightingLife)
		reply(wire.Lacks, 0)
	case !slices.Contains(q.Relays, s.cfg.ID) || s.vouches(q, from):
		reply(wire.Lacks, 0)
	default:
		return false
	}
	return true
}
