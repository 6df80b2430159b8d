package policy

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"hopcache/peer/wire"
)

const (
	// redirectionEntries is the size of the redirection cache, both lists together.
	redirectionEntries = 35
	// midRouteHops is the shortest route whose middle node keeps a copy.
	midRouteHops = 4
)

// clir is González-Cañete and others' Cross-Layer Interception and Redirection.
// Requests go toward the server; relays answer them or turn them aside to a
// nearer copy; and a route discovery asks for the object too.
type clir struct {
	plain
	// The redirection cache. An entry is unknown until a reply gives its TTL.
	known, unknown *simplelru.LRU[Key, *redirection]

	storedAt *simplelru.LRU[Key, time.Duration]
	meanStay time.Duration // of objects in our cache; 0 before the first eviction
}

// redirection has the paper's GET and RESP halves: who asked, and who answered.
type redirection struct{ get, resp location }

func newCLIR(p plain) scheme {
	return &clir{
		plain: p, known: newTable[Key, *redirection](redirectionEntries), unknown: newTable[Key, *redirection](redirectionEntries),
		storedAt: newTable[Key, time.Duration](maxLocations),
	}
}

func (s *clir) plan(l *lookup) []step {
	l.bases.carries = true
	return beforeServer(l, s.recall)
}

// redirect applies the paper's conditions 2 and 3 to a request that has the
// given distance to go, or 0 if that is unknown. routed says whether there is
// a route to the node that it chooses.
func (s *clir) redirect(key Key, remaining int) (to location, routed bool) {
	e, ok := s.known.Get(key)
	if !ok {
		return location{}, false
	}
	if s.now >= max(e.get.until, e.resp.until) {
		s.known.Remove(key)
	}
	for _, c := range []location{e.get, e.resp} {
		if s.now >= c.until {
			continue
		}
		route, found := s.zone.Route(s.now, c.node, nil)
		if found {
			c.hops = route.Hops
		}
		allowed := remaining == 0 || c.hops < remaining && (found || remaining > 2)
		if allowed && (to.node == 0 || found && !routed || found == routed && c.hops < to.hops) {
			to, routed = c, found
		}
	}
	return to, routed
}

func (s *clir) recall(l *lookup) {
	switch to, routed := s.redirect(l.Key, l.baseHops()%unbacked); {
	case routed:
		l.believe(to.node)
	case to.node != 0 && l.patient():
		l.seek(to.node, to.hops+1, false, s.timeout(to.hops+1))
		l.routed = func() bool { return l.believe(to.node) }
		l.then(func(l *lookup) { s.missed(l.Key, to.node) })
	}
}

func (*clir) intercepts() bool { return true }

func (s *clir) passing(f *wire.Fetch, remaining int) (wire.NodeID, bool) {
	if f.Target == s.cfg.ID {
		return 0, false
	}
	key := f.Want.Key
	to, routed := s.redirect(key, remaining)
	if !s.known.Contains(key) {
		s.makeRoom(key)
		s.unknown.Add(key, &redirection{get: location{node: f.Trail[0], hops: len(f.Trail)}})
	}
	return to.node, routed
}

// makeRoom gives up an entry of unknown TTL before any other.
func (s *clir) makeRoom(key Key) {
	if s.known.Len()+s.unknown.Len() < redirectionEntries || s.known.Contains(key) || s.unknown.Contains(key) {
		return
	}
	if _, _, ok := s.unknown.RemoveOldest(); !ok {
		s.known.RemoveOldest()
	}
}

// returned notes the copies that a reply leaves behind. On a long route the
// middle node keeps one, and takes the place of the end that is farther from us.
func (s *clir) returned(r *Relay, reply wire.Reply) bool {
	key, trail, life := r.came.Want.Key, r.came.Trail, reply.TTL
	if s.meanStay > 0 {
		life = min(life, s.meanStay)
	}
	until := later(s.now, life)
	e := &redirection{get: location{trail[0], len(trail), until}}
	if m, _ := s.zone.Member(reply.Node()); reply.Cached && !m.Base && (!r.came.Base || reply.Node() != r.came.Target) {
		e.resp = location{reply.Node(), reply.Hops(), until}
	}
	total, ahead := len(trail)+reply.Hops(), (len(trail)+reply.Hops())/2-reply.Hops()
	switch {
	case total < midRouteHops || ahead == 0:
	case ahead > 0 && ahead <= reply.Hops():
		e.get = location{trail[len(trail)-ahead], ahead, until}
	case ahead < 0 && -ahead <= len(trail):
		e.resp = location{reply.Path[reply.Hops()+ahead], -ahead, until}
	}
	s.makeRoom(key)
	s.unknown.Remove(key)
	s.known.Add(key, e)
	return total >= midRouteHops && ahead == 0
}

// missed is the paper's REDIRECTION_ERROR, which travels as the refusal of the fetch.
func (s *clir) missed(key Key, node wire.NodeID) {
	e, ok := s.known.Peek(key)
	if !ok {
		return
	}
	for _, c := range []*location{&e.get, &e.resp} {
		if c.node == node {
			*c = location{}
		}
	}
	if s.now >= max(e.get.until, e.resp.until) {
		s.known.Remove(key)
	}
}

func (s *clir) stored(key Key, _ Holding) { s.storedAt.Add(key, s.now) }

func (s *clir) evicted(key Key) {
	if at, ok := s.storedAt.Peek(key); ok {
		s.storedAt.Remove(key)
		s.meanStay = smooth(s.meanStay, s.now-at)
	}
}
