package sim

import (
	"slices"
	"time"

	"hopcache/policy"
	"hopcache/replacement"
)

// cache stands in for the store. It holds sizes and lifetimes, not bytes.
type cache struct {
	node        *node
	rule        replacement.Rule
	limit, used int64
	index       map[policy.Key]*stored
	list        []*stored     // the same, in an order that repeats
	soonest     time.Duration // no copy expires before this
}

// stored is a copy of an object, whole or still arriving.
type stored struct {
	*object
	body    *body
	expires time.Duration
}

func (n *node) holding(s *stored) policy.Holding {
	w := n.world
	return policy.Holding{TTL: s.expires - w.now, Size: s.size, Complete: s.body.whole(), Arriving: !s.body.whole(), Stale: w.Peer.ServeStale}
}

// Probe implements policy.Cache.
func (c *cache) Probe(key policy.Key, _ int64) (policy.Holding, bool) {
	s := c.index[key]
	if s == nil {
		return policy.Holding{}, false
	}
	return c.node.holding(s), true
}

// Keys implements policy.Cache.
func (c *cache) Keys(yield func(policy.Key) bool) {
	for _, s := range c.list {
		if !yield(s.key) {
			return
		}
	}
}

// NextVictim implements policy.Forecaster.
func (c *cache) NextVictim() (policy.Key, bool) {
	if len(c.list) == 0 || c.used+c.used/int64(len(c.list)) <= c.limit {
		return policy.Key{}, false
	}
	return c.victim()
}

// victim is the rule's choice. Where stale copies are never served they are of
// no use, and go first under every rule, as in the papers.
func (c *cache) victim() (policy.Key, bool) {
	w := c.node.world
	if !w.Peer.ServeStale && c.soonest <= w.now {
		soonest := policy.Never
		for _, s := range c.list {
			if s.expires <= w.now {
				return s.key, true
			}
			soonest = min(soonest, s.expires)
		}
		c.soonest = soonest
	}
	return c.rule.Victim(w.now)
}

// find returns a copy that is fresh, or any copy if stale ones will do.
func (c *cache) find(o *object, stale bool) *stored {
	if s := c.index[o.key]; s != nil && (stale || s.expires > c.node.world.now) {
		return s
	}
	return nil
}

// keep stores a copy whose body has begun to arrive, if it can fit. source and
// hops say where it comes from.
func (c *cache) keep(s *stored, source uint64, hops int) {
	n, w := c.node, c.node.world
	old := c.index[s.key]
	if s.size > c.limit || old != nil && old.expires >= s.expires {
		return
	}
	if old != nil {
		c.list[slices.Index(c.list, old)] = s
	} else {
		for c.used+s.size > c.limit {
			key, _ := c.victim()
			c.drop(c.index[key])
		}
		c.list, c.used = append(c.list, s), c.used+s.size
	}
	c.index[s.key], c.soonest = s, min(c.soonest, s.expires)
	c.rule.Add(w.now, replacement.Item{Key: s.key, Size: s.size, Expires: s.expires, Source: source, Hops: hops})
	s.body.onEnd(func() {
		switch {
		case c.index[s.key] != s: // evicted or replaced on the way
		case s.body.whole():
			n.protocol.Stored(w.now, s.key, n.holding(s))
		default:
			c.drop(s)
		}
		n.drain()
	})
}

func (c *cache) drop(s *stored) {
	i := slices.Index(c.list, s)
	c.list, c.used = slices.Delete(c.list, i, i+1), c.used-s.size
	delete(c.index, s.key)
	c.rule.Remove(s.key)
	c.node.protocol.Evicted(c.node.world.now, s.key)
}
