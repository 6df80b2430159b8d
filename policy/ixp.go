package policy

import (
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"hopcache/peer/wire"
)

// maxEvictedKeys bounds the evictions that one message reports.
const maxEvictedKeys = 16

// ixp is Young, Chiu and Wu's Index Push. A node tells its zone of each object
// that it caches and drops, and so each knows whom to ask.
type ixp struct {
	plain
	vector  *simplelru.LRU[Key, *indexEntry]
	dropped []Key // not yet announced
}

// indexEntry is the paper's IV[x].
type indexEntry struct {
	cached     bool
	cachedNode wire.NodeID // the last buddy to cache it
	count      int         // buddies that have cached it since we did
}

func newIXP(p plain) scheme { return makeIXP(p) }

func makeIXP(p plain) *ixp { return &ixp{plain: p, vector: newTable[Key, *indexEntry](maxLocations)} }

func (s *ixp) entry(key Key) *indexEntry {
	e, ok := s.vector.Get(key)
	if !ok {
		e = new(indexEntry)
		s.vector.Add(key, e)
	}
	return e
}

// buddyCached and buddyDropped apply what a node of the zone has announced.
func (s *ixp) buddyCached(buddy wire.NodeID, key Key) {
	e := s.entry(key)
	if e.cached && e.cachedNode != buddy {
		e.count++
	}
	e.cachedNode = buddy
}

func (s *ixp) buddyDropped(buddy wire.NodeID, keys []Key) {
	for _, key := range keys {
		if e, ok := s.vector.Peek(key); ok {
			e.count = max(e.count-1, 0)
			if e.cachedNode == buddy {
				e.cachedNode = 0
			}
		}
	}
}

// refer names the object's cachednode, if that is still in the zone.
func (s *ixp) refer(key Key) (wire.NodeID, bool) {
	if e, ok := s.vector.Peek(key); ok && e.cachedNode != 0 {
		_, near := s.zone.Member(e.cachedNode)
		return e.cachedNode, near
	}
	return 0, false
}

func (s *ixp) recall(l *lookup) {
	if node, ok := s.refer(l.Key); ok {
		l.believe(node)
	}
}

func (s *ixp) plan(l *lookup) []step { return beforeServer(l, s.recall) }

func (*ixp) intercepts() bool { return true }

func (s *ixp) passing(f *wire.Fetch, remaining int) (wire.NodeID, bool) {
	node, ok := s.refer(f.Want.Key)
	return node, ok && f.Base && remaining > 0
}

func (s *ixp) noteStored(key Key) {
	e := s.entry(key)
	e.cached, e.count = true, 0
}

func (s *ixp) stored(key Key, _ Holding) {
	s.noteStored(key)
	s.push([]Key{key})
}

// push announces objects and what was dropped for them. A server has everything, and says nothing.
func (s *ixp) push(cached []Key) {
	if !s.zone.Alone() && !s.zone.IsBase() {
		s.send(wire.Broadcast, &wire.Index{Flood: s.zone.Flood(s.cfg.Radius, false), Cached: cached, Evicted: s.dropped})
	}
	s.dropped = nil
}

func (s *ixp) evicted(key Key) {
	if e, ok := s.vector.Peek(key); ok {
		e.cached, e.count = false, 0
	}
	if len(s.dropped) < maxEvictedKeys {
		s.dropped = append(s.dropped, key)
	}
}

func (s *ixp) receive(from wire.NodeID, m wire.Message) {
	index, ok := m.(*wire.Index)
	if !ok {
		return
	}
	origin, first := index.Origin(from), s.zone.First(s.now, from, &index.Flood)
	if !s.allow(origin, first) {
		return
	}
	if first {
		s.buddyDropped(origin, index.Evicted)
		for _, key := range index.Cached {
			s.buddyCached(origin, key)
		}
	}
	if flood, ok := s.zone.Pass(from, &index.Flood); ok {
		s.send(wire.Broadcast, &wire.Index{Flood: flood, Cached: index.Cached, Evicted: index.Evicted})
	}
}

func (s *ixp) copies(key Key) int {
	if e, ok := s.vector.Peek(key); ok {
		return e.count
	}
	return 0
}
