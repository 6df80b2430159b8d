package policy

import (
	"cmp"
	"math"
	"slices"
	"time"

	"hopcache/peer/wire"
	"hopcache/replacement"
)

// The weights of R. They sum to 1, and distance counts for more than freshness.
const (
	lambda = 0.3 // of the TTL
	mu     = 0.7 // of the hops
)

// highestR picks the holder with the highest
//
//	R = capacity × (λ·score(TTL) + μ·(4 − score(hops)))
//
// and the first to answer among equals.
func highestR(holders []holder) (best int) {
	if len(holders) == 1 {
		return 0
	}
	ttls, hops := make([]float64, len(holders)), make([]float64, len(holders))
	longest := holders[freshest(holders)].ttl
	for i, h := range holders {
		ttls[i], hops[i] = coarse(h.ttl, longest), float64(h.hops)
	}
	ttl, distance := replacement.NewNormaliser(ttls), replacement.NewNormaliser(hops)
	highest := -1.0
	for i, h := range holders {
		if r := h.capacity * (lambda*ttl.Score(ttls[i]) + mu*(4-distance.Score(hops[i]))); r > highest {
			best, highest = i, r
		}
	}
	return best
}

// coarse rounds a TTL to quarters of the longest. Normalising stretches any
// difference, and a copy that is a second younger must not win for that.
func coarse(ttl, longest time.Duration) float64 {
	if ttl <= 0 {
		return 0
	}
	return math.Round(4 * float64(ttl) / float64(longest))
}

const (
	maxProfiles = 1024
	// A peer that does not answer is left alone, for twice as long each time.
	minSilence = 5 * time.Second
	maxSilence = 5 * time.Minute
)

// profile is what we remember of another node.
type profile struct {
	name      string
	roundTrip time.Duration // as a neighbour; 0 if it has never answered as one
	// shared counts its HITs, and its requests that we could serve.
	shared    int
	silence   time.Duration
	nextAsked time.Duration
}

func (n *Node) profile(id wire.NodeID) *profile {
	p, ok := n.profiles.Get(id)
	if !ok {
		p = new(profile)
		n.profiles.Add(id, p)
	}
	return p
}

// credit counts a sign of common interest, which also ends a back-off.
func (n *Node) credit(id wire.NodeID) {
	p := n.profile(id)
	p.shared, p.silence, p.nextAsked = p.shared+1, 0, 0
}

// backOff assumes that a peer will not answer. A HIT from it undoes that.
func (p *profile) backOff(now time.Duration) {
	p.silence = min(max(2*p.silence, minSilence), maxSilence)
	p.nextAsked = now + p.silence
}

// peersByF lists the paths to the peers outside the zone and strictly nearer
// than limit, by descending F = profile / hops.
func (n *Node) peersByF(limit int) [][]wire.NodeID {
	var paths [][]wire.NodeID
	shared := map[wire.NodeID]int{}
	for _, route := range n.zone.Distant(n.now) {
		p, ok := n.profiles.Peek(route.Target)
		if !ok || p.shared == 0 || n.now < p.nextAsked || route.Hops >= limit {
			continue
		}
		paths, shared[route.Target] = append(paths, route.Path), p.shared
	}
	f := func(path []wire.NodeID) float64 { return float64(shared[path[len(path)-1]]) / float64(len(path)) }
	slices.SortStableFunc(paths, func(a, b []wire.NodeID) int { return cmp.Compare(f(b), f(a)) })
	return paths
}
