package policy

import (
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"hopcache/peer/wire"
)

// cacheData sends each miss to the server. A relay answers if it can, and keeps
// a passing object that is popular: requests for it have come from more than
// one neighbour. Had they all come from one, that one is the better place.
type cacheData struct {
	plain
	askedBy *simplelru.LRU[Key, wire.NodeID] // the neighbour, or 0 for several
}

func newCacheData(p plain) scheme { return cacheData{p, newTable[Key, wire.NodeID](maxLocations)} }

func (cacheData) intercepts() bool { return true }

func (s cacheData) passing(f *wire.Fetch, _ int) (wire.NodeID, bool) {
	from := f.Trail[len(f.Trail)-1]
	if before, ok := s.askedBy.Get(f.Want.Key); ok && before != from {
		from = 0
	}
	s.askedBy.Add(f.Want.Key, from)
	return 0, false
}

func (s cacheData) returned(r *Relay, _ wire.Reply) bool {
	from, ok := s.askedBy.Peek(r.came.Want.Key)
	return ok && from == 0
}
