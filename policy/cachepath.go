package policy

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"hopcache/peer/wire"
)

// cachePath sends each miss to the server. A relay notes where a passing object
// went, if that is nearer than the server, and sends later requests there.
type cachePath struct {
	plain
	paths *simplelru.LRU[Key, location]
}

// location is a node that is believed to hold an object.
type location struct {
	node  wire.NodeID
	hops  int
	until time.Duration
}

func newCachePath(p plain) scheme { return makeCachePath(p) }

func makeCachePath(p plain) cachePath { return cachePath{p, newTable[Key, location](maxLocations)} }

func (s cachePath) plan(l *lookup) []step { return beforeServer(l, s.recall) }

// nearer finds a noted holder to which the route is shorter than limit.
func (s cachePath) nearer(key Key, limit int) (wire.NodeID, bool) {
	path, ok := s.paths.Get(key)
	if !ok || s.now >= path.until {
		return 0, false
	}
	route, ok := s.zone.Route(s.now, path.node, nil)
	return path.node, ok && route.Hops < limit
}

func (s cachePath) recall(l *lookup) {
	if node, ok := s.nearer(l.Key, l.baseHops()); ok {
		l.believe(node)
	}
}

func (cachePath) intercepts() bool { return true }

func (s cachePath) passing(f *wire.Fetch, remaining int) (wire.NodeID, bool) {
	return s.nearer(f.Want.Key, remaining)
}

// saving is how much nearer a fetch's asker is than the server.
func (s cachePath) saving(r *Relay) int { return s.zone.BaseHops() - len(r.came.Trail) }

func (s cachePath) notePath(r *Relay, reply wire.Reply) {
	s.paths.Add(r.came.Want.Key, location{r.came.Trail[0], len(r.came.Trail), later(s.now, reply.TTL)})
}

func (s cachePath) returned(r *Relay, reply wire.Reply) bool {
	if s.saving(r) > 0 {
		s.notePath(r, reply)
	}
	return false
}
