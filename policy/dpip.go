package policy

import (
	"slices"

	"hopcache/peer/wire"
)

// dpip is Data Pull/Index Push. It has IXP's index vector, but no index
// messages: a request itself says what its sender will cache and drop. A node
// that knows of no holder asks its zone, whose edge answers for the zones beyond.
type dpip struct {
	*ixp
	foretold Key // the last eviction that was announced before it happened
}

func newDPIP(p plain) scheme { return &dpip{ixp: makeIXP(p)} }

func (s *dpip) plan(l *lookup) []step {
	l.evicts, s.dropped = s.dropped, nil
	if cache, ok := s.cache.(Forecaster); ok {
		if victim, full := cache.NextVictim(); full && victim != s.foretold {
			l.evicts, s.foretold = append(l.evicts, victim), victim
		}
	}
	return beforeServer(l, s.recall, ask(round{query: wire.Query{Refer: true, Evicted: l.evicts}, hops: s.cfg.Radius}))
}

func (s *dpip) queried(from wire.NodeID, q *wire.Query) bool {
	asked := *q
	asked.Refer = q.Refer && q.Left == 0
	s.answerQuery(from, &asked) // before the asker becomes the cachednode
	s.buddyDropped(q.Origin(from), q.Evicted)
	s.buddyCached(q.Origin(from), q.Want.Key)
	return false
}

func (s *dpip) passing(f *wire.Fetch, remaining int) (wire.NodeID, bool) {
	node, ok := s.ixp.passing(f, remaining)
	// A request for the server follows a query, which has told us already.
	if len(f.Trail) <= s.cfg.Radius && !f.Base {
		s.buddyDropped(f.Trail[0], f.Evicted)
		s.buddyCached(f.Trail[0], f.Want.Key)
	}
	return node, ok && !slices.Contains(f.Trail, node)
}

func (s *dpip) stored(key Key, _ Holding) { s.noteStored(key) }

func (s *dpip) evicted(key Key) {
	s.ixp.evicted(key)
	s.dropped = slices.DeleteFunc(s.dropped, func(k Key) bool { return k == s.foretold })
}
