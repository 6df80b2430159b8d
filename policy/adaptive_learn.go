package policy

import (
	"time"

	"hopcache/peer/wire"
)

// This is how adaptive learns who holds what, tells others, and uses that as a relay.

func (s *adaptive) accepted(l *lookup, reply wire.Reply, h Holding) bool {
	s.learnPeers(reply)
	if !l.Cacheable || h.TTL <= 0 {
		return true
	}
	s.odds.weigh(h.Size)
	if l.queriedZone && l.source.Kind == FromCache {
		s.odds.count(true)
	}
	// Peers can read it as it arrives. That is no news to those who heard our
	// claim, or who hear the neighbour that it comes from.
	known := l.claimed && l.atOrigin() || reply.Cached && reply.Hops() == 1 && s.zone.Surrounds(reply.Node())
	s.list(l.Key, min(h.TTL, promiseLife), h.Size, known)
	return true
}

func (s *adaptive) stored(key Key, h Holding) {
	if h.TTL > 0 {
		s.list(key, h.TTL, h.Size, false)
	}
}

// list puts an object in our index, and tells the neighbours unless they know.
func (s *adaptive) list(key Key, ttl time.Duration, size int64, known bool) {
	if s.digests.own.list(key, later(s.now, ttl)) && !known && s.serving &&
		(size >= smallObject || size < 0 || s.pushes.take(s.now, pushInterval, pushBurst)) {
		s.digests.push(s.announce)
	}
}

func (s *adaptive) evicted(key Key) {
	if x := &s.digests.own; !x.unlist(key) && x.unlisted > 1 {
		x.unlisted-- // only a scan can tell that the last has gone
	}
}

func (s *adaptive) missed(key Key, node wire.NodeID) {
	if seen, ok := s.sightings.Peek(key); ok && seen.node == node {
		s.sightings.Remove(key)
	}
}

func (s *adaptive) queried(from wire.NodeID, q *wire.Query) bool {
	key, origin := q.Want.Key, q.Origin(from)
	s.demand(key)
	if !q.Claim {
		return true
	}
	// Among claims made together, the lowest id's is the one that stands.
	if seen, ok := s.sightings.Peek(key); !ok || origin < seen.node || seen.until < s.now+sightingLife-promiseLife {
		s.sight(key, origin, sightingLife)
	}
	path := s.zone.Back(from, &q.Flood)[1:]
	for _, l := range s.byKey[key] {
		if h := (holder{node: origin, path: path, hops: len(path), capacity: 1, fetching: true}); !l.stale && l.add(h) {
			l.found(h)
		}
	}
	return true
}

func (*adaptive) intercepts() bool { return true }

// passing turns a fetch aside to a neighbour that lists the object, if that is nearer than its target.
func (s *adaptive) passing(f *wire.Fetch, remaining int) (wire.NodeID, bool) {
	if f.Target == s.cfg.ID && !f.Base { // we may have given way to another's claim
		for _, l := range s.byKey[f.Want.Key] {
			if l.claimed && l.state == trying && l.source.Kind == FromCache {
				return l.source.Node, true
			}
		}
	}
	if remaining < 2 || !f.Base {
		return 0, false
	}
	best := s.bestLister(f.Want.Key, remaining, f.Trail)
	return best, best != 0
}

func (s *adaptive) returned(r *Relay, reply wire.Reply) bool {
	s.sight(r.came.Want.Key, r.came.Trail[0], min(reply.TTL, sightingLife))
	// Among nodes that move, a copy that costs no transfer is worth its space.
	return s.zone.Restless(s.now)
}

func (s *adaptive) receive(from wire.NodeID, m wire.Message) {
	switch m := m.(type) {
	case *wire.Digest:
		s.digests.receive(from, m)
	case *wire.Hit:
		if from == s.silent.node { // It was only late, and the others still take it for the registrar.
			s.silent = sighting{}
		}
	}
}

func (s *adaptive) hello() {
	s.digests.choosy = !s.zone.IsBase() && s.needsWarm(s.zone.BaseHops())
	s.digests.hello()
}

func (s *adaptive) copies(key Key) int { return s.digests.copies(wire.PrintOf(key)) }
