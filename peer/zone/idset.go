package zone

import (
	"math/bits"
	"slices"

	"hopcache/peer/wire"
)

// idSet is a set of nodes by open addressing; no id is zero. Choosing relays
// with a map in its place took a third of a flood's processor time.
type idSet []wire.NodeID

// reset empties the set, and makes room for count nodes.
func (s *idSet) reset(count int) {
	size := 2 << bits.Len(uint(count))
	*s = slices.Grow((*s)[:0], size)[:size]
	clear(*s)
}

// slot is where id is, or would go.
func (s idSet) slot(id wire.NodeID) *wire.NodeID {
	for i := int(id * 0x9e3779b1 >> 12); ; i++ {
		if at := &s[i&(len(s)-1)]; *at == id || *at == 0 {
			return at
		}
	}
}

func (s idSet) add(id wire.NodeID) { *s.slot(id) = id }

func (s idSet) has(id wire.NodeID) bool { return *s.slot(id) != 0 }
