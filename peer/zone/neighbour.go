package zone

import (
	"slices"
	"time"

	"hopcache/peer/wire"
)

// neighbour is a node that we hear.
type neighbour struct {
	id      wire.NodeID
	twoWay  bool
	relays  bool
	base    bool
	mains   bool
	battery uint8

	greeted  bool // it has sent a hello
	released bool // its hellos are those of the first release
	hellos   helloTrack
	polls    int           // sent since it was last heard
	polled   time.Duration // when the last of them was

	met      time.Duration // when it was first heard
	heard    time.Duration
	interval time.Duration // the longest that it promised to be silent
	shunned  time.Duration // until when; a copy from the router's table, which outlives it
	used     time.Duration // when a stream to it last worked; 0 if none has

	version uint16      // of its Links, as its last hello said
	links   *wire.Links // the latest that we got, if any
	bases   []wire.Advert
	prompts int // early hellos spent on making it hear us
}

// expires is when its silence next calls for a poll, or for dropping it. That
// allows for two lost hellos, while their interval doubles.
func (nb *neighbour) expires() time.Duration {
	if nb.polls > 0 {
		return nb.polled + pollGap
	}
	longest := max(nb.interval, maxInterval)
	return nb.heard + nb.interval + min(2*nb.interval, longest) + min(4*nb.interval, longest) + time.Second
}

// doubtful reports whether a neighbour has lately failed us, or has missed a
// hello. On lossy air that means nothing, and only an unanswered poll counts.
func (r *Router) doubtful(now time.Duration, nb *neighbour) bool {
	return now < nb.shunned || nb.polls > 1 || now > nb.heard+nb.interval+minInterval && !r.Lossy()
}

func (nb *neighbour) current() bool { return nb.links != nil && nb.links.Version == nb.version }

func (nb *neighbour) forwards() bool { return nb.twoWay && nb.relays }

func (nb *neighbour) name() string {
	if nb.links == nil {
		return ""
	}
	return nb.links.Name
}

func (r *Router) search(id wire.NodeID) (int, bool) { return slices.BinarySearch(r.ids, id) }

func (r *Router) neighbour(id wire.NodeID) *neighbour {
	if i, ok := r.search(id); ok {
		return r.neighbours[i]
	}
	return nil
}

func (r *Router) hear(now time.Duration, id wire.NodeID) *neighbour {
	i, known := r.search(id)
	if !known {
		if id == r.cfg.ID || id == wire.Broadcast {
			r.cfg.Drop("bad sender")
			return nil
		}
		if len(r.neighbours) >= maxNeighbours {
			r.cfg.Drop("too many neighbours")
			return nil
		}
		r.ids = slices.Insert(r.ids, i, id)
		past, _ := r.shunned.Peek(id)
		r.neighbours = slices.Insert(r.neighbours, i, &neighbour{id: id, met: now, relays: true, battery: 100, interval: maxInterval, shunned: past.until})
		r.nudge(now)
	}
	nb := r.neighbours[i]
	nb.heard, nb.polls = now, 0
	r.nextExpiry = min(r.nextExpiry, nb.expires())
	return nb
}

func (r *Router) setTwoWay(now time.Duration, nb *neighbour, twoWay bool) {
	if nb.twoWay != twoWay {
		nb.twoWay, nb.prompts, r.outdated = twoWay, 0, true
		r.reviewBases(now)
	}
}

func (r *Router) expire(now time.Duration) {
	r.nextExpiry, r.polling = never, false
	before := len(r.neighbours)
	for i := before - 1; i >= 0; i-- {
		nb := r.neighbours[i]
		if now >= nb.expires() {
			if nb.polls >= r.pollsFor(now, nb) {
				r.remove(now, i)
				continue
			}
			nb.polls, nb.polled = nb.polls+1, now
			r.poll(nb)
		}
		r.nextExpiry, r.polling = min(r.nextExpiry, nb.expires()), r.polling || nb.polls > 0
	}
	if len(r.neighbours) < before {
		r.reviewBases(now)
	}
}

func (r *Router) remove(now time.Duration, i int) {
	if r.neighbours[i].twoWay {
		r.losses = [2]time.Duration{r.losses[1], now + restlessFor}
	}
	r.neighbours, r.ids, r.outdated = slices.Delete(r.neighbours, i, i+1), slices.Delete(r.ids, i, i+1), true
}

// restlessFor is how long the loss of a neighbour counts as recent.
const restlessFor = 10 * time.Minute

// Restless reports whether links have been breaking, so that any may have broken unnoticed.
func (r *Router) Restless(now time.Duration) bool { return now < r.losses[0] }

// LinkFailed drops a neighbour that did not answer, and tells the others at
// once. If it is still there, it finds itself unlisted and makes itself known.
func (r *Router) LinkFailed(now time.Duration, id wire.NodeID) {
	r.Shun(now, id)
	if i, ok := r.search(id); ok {
		r.remove(now, i)
		r.nudge(now)
	}
}

// A node whose stream has failed is avoided for a time that doubles, since its
// hellos may go on saying that all is well.
const (
	minShun = 30 * time.Second
	maxShun = 5 * time.Minute
)

type shunning struct{ until, length time.Duration }

// Shun notes that a node has failed a transfer. Failures while it is shunned count as one.
func (r *Router) Shun(now time.Duration, id wire.NodeID) {
	s, _ := r.shunned.Peek(id)
	if now > s.until+maxShun {
		s.length = 0
	}
	if now >= s.until {
		s.length = min(max(2*s.length, minShun), maxShun)
	}
	s.until = now + s.length
	r.shunned.Add(id, s)
	if nb := r.neighbour(id); nb != nil {
		nb.shunned = s.until
	}
}

// Shunned reports whether a node should be used only if nothing else will do.
func (r *Router) Shunned(now time.Duration, id wire.NodeID) bool {
	s, _ := r.shunned.Peek(id)
	return now < s.until
}

// Used notes that a stream to or from a neighbour worked. That proves the link,
// and among equal routes those with a kept connection are preferred.
func (r *Router) Used(now time.Duration, id wire.NodeID) {
	if nb := r.hear(now, id); nb != nil {
		nb.used = max(now, 1)
		r.setTwoWay(now, nb, true)
	}
}

// Linked reports whether id is a neighbour that hears us too.
func (r *Router) Linked(id wire.NodeID) bool {
	nb := r.neighbour(id)
	return nb != nil && nb.twoWay
}

// Neighbour is a node with a two-way link to us.
type Neighbour struct {
	ID       wire.NodeID
	Relays   bool
	Base     bool
	Battery  uint8 // percent
	Doubtful bool  // it has missed a hello, or is shunned
	Warm     bool  // a connection to it is likely to be open
	Mains    bool  // it is on a charger, or has no battery
}

// keptConnection is how long the transport keeps an idle stream.
const keptConnection = 10 * time.Minute

func (nb *neighbour) warm(now time.Duration) bool { return nb.used > 0 && now-nb.used < keptConnection }

// Warm reports whether a connection to a neighbour is likely to be open.
func (r *Router) Warm(now time.Duration, id wire.NodeID) bool {
	nb := r.neighbour(id)
	return nb != nil && nb.warm(now)
}

// Mains reports whether id is a neighbour that is on a charger or has no battery.
func (r *Router) Mains(id wire.NodeID) bool {
	nb := r.neighbour(id)
	return nb != nil && nb.mains
}

// Greeted is when a neighbour's last broadcast hello came, or 0.
func (r *Router) Greeted(id wire.NodeID) time.Duration {
	if nb := r.neighbour(id); nb != nil {
		return nb.hellos.heard
	}
	return 0
}

// Surrounds reports whether each of our neighbours is id or is heard by id.
func (r *Router) Surrounds(id wire.NodeID) bool {
	centre := r.neighbour(id)
	return centre != nil && centre.links != nil && !slices.ContainsFunc(r.neighbours, func(nb *neighbour) bool {
		return nb != centre && !slices.ContainsFunc(centre.links.Nodes, func(l wire.Link) bool { return l.ID == nb.id && l.TwoWay && l.Parent == 0 })
	})
}

// Neighbours yields the two-way neighbours, by id.
func (r *Router) Neighbours(now time.Duration) func(yield func(Neighbour) bool) {
	return func(yield func(Neighbour) bool) {
		for _, nb := range r.neighbours {
			if nb.twoWay && !yield(Neighbour{nb.id, nb.relays, nb.base, nb.battery, r.doubtful(now, nb), nb.warm(now), nb.mains}) {
				return
			}
		}
	}
}

// OneWay lists the nodes that we hear but that do not hear us.
func (r *Router) OneWay() (ids []wire.NodeID) {
	for _, nb := range r.neighbours {
		if !nb.twoWay {
			ids = append(ids, nb.id)
		}
	}
	return ids
}

// Name is the name of a node in the zone, if it is known.
func (r *Router) Name(id wire.NodeID) string {
	if nb := r.neighbour(id); nb != nil && nb.name() != "" {
		return nb.name()
	}
	for _, nb := range r.neighbours {
		if nb.links == nil {
			continue
		}
		for i := range nb.links.Nodes {
			if l := &nb.links.Nodes[i]; l.ID == id && l.Name != "" {
				return l.Name
			}
		}
	}
	return ""
}

// Alone reports whether no other node is heard.
func (r *Router) Alone() bool { return len(r.neighbours) == 0 }
