package policy

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"hopcache/peer/wire"
)

// recentRequests is the size of COOP's table, as the CLIR paper sets it.
const recentRequests = 35

// coop asks a node that has lately requested the object, else floods its zone,
// else asks the server, and relays on the way answer if they can.
type coop struct {
	plain
	recent  *simplelru.LRU[Key, recentRequest]
	meanTTL time.Duration // of the objects that it has seen; 0 before the first
}

type recentRequest struct {
	node wire.NodeID
	hops int
	when time.Duration
}

func newCoop(p plain) scheme {
	return &coop{plain: p, recent: newTable[Key, recentRequest](recentRequests)}
}

func (s *coop) plan(l *lookup) []step {
	return beforeServer(l, s.recall, ask(round{query: wire.Query{Nearest: true}, hops: s.cfg.Radius}))
}

func (s *coop) requester(key Key) (recentRequest, bool) {
	r, ok := s.recent.Peek(key)
	return r, ok && (s.meanTTL == 0 || s.now-r.when < s.meanTTL)
}

func (s *coop) recall(l *lookup) {
	if r, ok := s.requester(l.Key); ok && r.hops <= l.baseHops() {
		l.believe(r.node)
	}
}

func (s *coop) queried(from wire.NodeID, q *wire.Query) bool {
	s.recent.Add(q.Want.Key, recentRequest{q.Origin(from), len(q.Path) + 1, s.now})
	return true
}

func (*coop) intercepts() bool { return true }

func (s *coop) passing(f *wire.Fetch, _ int) (wire.NodeID, bool) {
	s.recent.Add(f.Want.Key, recentRequest{f.Trail[0], len(f.Trail), s.now})
	return 0, false
}

func (s *coop) accepted(_ *lookup, _ wire.Reply, h Holding) bool {
	s.meanTTL = smooth(s.meanTTL, h.TTL)
	return true
}

func (s *coop) returned(_ *Relay, reply wire.Reply) bool {
	s.meanTTL = smooth(s.meanTTL, reply.TTL)
	return false
}

func (s *coop) copies(key Key) int {
	if r, ok := s.requester(key); ok && s.zone.Linked(r.node) {
		return 1
	}
	return 0
}
