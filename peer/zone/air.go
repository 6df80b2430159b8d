package zone

import (
	"slices"
	"time"

	"hopcache/peer/wire"
)

// A Wi-Fi access point holds broadcasts back until its next DTIM beacon while any
// station dozes, and never repeats them. Unicast is acknowledged and repeated. So a
// node measures how broadcasts reach it, from the numbers and times in its
// neighbours' hellos. That needs no extra message, and no clocks that agree.

const (
	// Loss is counted over about this many hellos.
	lossWindow = 64
	// Broadcasts are lossy once lossyShare of them are missed, and at least two.
	lossyShare = 0.12
	// They are late once the delays of successive hellos differ by lateJitter on
	// average, over about jitterWindow hellos. A DTIM period of 1 gives 34 ms.
	lateJitter   = 25 * time.Millisecond
	jitterWindow = 16
	maxHold      = 600 * time.Millisecond
	// In measuringTime a node hears more than jitterWindow hellos of one neighbour, even at rest.
	measuringTime = 6 * time.Minute
)

// air is what we have measured of our neighbours' broadcasts.
type air struct {
	sent, lost float64 // recent hellos, and those of them that we missed
	samples    int     // of jitter, up to jitterWindow
	spaced     int     // those of them whose two hellos were over maxHold apart, also up to jitterWindow
	jitter     time.Duration
	peak       time.Duration // the greatest recent jitter
}

func (a *air) count(heard, lost int) {
	a.sent, a.lost = a.sent+float64(heard+lost), a.lost+float64(lost)
	if a.sent > lossWindow {
		a.sent, a.lost = lossWindow, a.lost*lossWindow/a.sent
	}
}

// time takes the difference between the delays of two hellos that were heard gap apart.
func (a *air) time(jitter, gap time.Duration) {
	if gap > maxHold {
		a.spaced = min(a.spaced+1, jitterWindow)
	}
	jitter = min(jitter, maxHold)
	a.samples = min(a.samples+1, jitterWindow)
	a.jitter += (jitter - a.jitter) / time.Duration(a.samples)
	a.peak = max(a.peak-a.peak/256, jitter)
}

// Lossy reports whether so many broadcasts are lost that none can be relied on.
func (r *Router) Lossy() bool { return r.air.lost > 1.5 && r.air.lost > lossyShare*r.air.sent }

// Hold is how long a broadcast may be held back on one hop, or 0 if broadcasts
// are prompt. A unicast to a dozing station may wait as long.
func (r *Router) Hold() time.Duration {
	if r.air.jitter < lateJitter {
		return 0
	}
	return min(max(r.air.peak*9/8, 3*r.air.jitter), maxHold)
}

// Measured reports whether enough hellos have been timed to believe a Hold of 0.
// Hellos in quick succession prove nothing. Each answers a broadcast, and so is
// sent just after one DTIM beacon and held until the next: all are equally late.
func (r *Router) Measured() bool { return r.air.spaced == jitterWindow }

// HasNewcomer reports whether some neighbour is so new that it may not yet know
// the air and the other neighbours as we do.
func (r *Router) HasNewcomer(now time.Duration) bool {
	return slices.ContainsFunc(r.neighbours, func(nb *neighbour) bool { return now-nb.met < measuringTime })
}

// helloTrack follows one neighbour's hellos.
type helloTrack struct {
	numbered bool          // seq is set
	seq      uint8         // of its latest broadcast hello that we know of
	timed    bool          // delay is set
	delay    uint16        // our clock less its clock at the last one that we heard, in ms
	heard    time.Duration // when that was
}

func milliseconds(now time.Duration) uint16 { return uint16(now / time.Millisecond) }

// measure learns from a hello, and reports false if a later one has overtaken it.
func (r *Router) measure(now time.Duration, t *helloTrack, m *wire.Hello) bool {
	if !m.Timed {
		return true
	}
	// A longer gap says that the neighbour was away, and little about loss.
	const maxGap, maxOvertaken = 4, 8
	ahead := int(int8(m.Seq - t.seq))
	switch {
	case !t.numbered:
	case ahead < 0 && ahead >= -maxOvertaken:
		return false
	case ahead <= 0:
	case m.Direct:
		r.air.count(0, min(ahead, maxGap))
	default:
		r.air.count(1, min(ahead-1, maxGap))
	}
	t.numbered, t.seq = true, m.Seq
	if !m.Direct {
		delay := milliseconds(now) - m.Clock
		if t.timed {
			r.air.time((time.Duration(int16(delay-t.delay)) * time.Millisecond).Abs(), now-t.heard)
		}
		t.timed, t.delay, t.heard = true, delay, now
	}
	return true
}

// maxCopies bounds the unicasts that stand in for one broadcast.
const maxCopies = 8

// Copy sends a message to each neighbour by unicast, if there are at most
// limit of them, and reports whether it did.
func (r *Router) Copy(m wire.Message, limit int) bool {
	if len(r.neighbours) == 0 || len(r.neighbours) > limit {
		return false
	}
	for _, nb := range r.neighbours {
		r.cfg.Send(nb.id, m)
	}
	return true
}

// SendSeek broadcasts a Seek, which may find nodes that we do not know yet. On
// lossy air, those that we do know get a copy.
func (r *Router) SendSeek(m *wire.Seek) {
	r.cfg.Send(wire.Broadcast, m)
	if r.Lossy() && !r.Copy(m, maxCopies) {
		for _, id := range m.Relays {
			r.cfg.Send(id, m)
		}
	}
}

// pollGap is the time between two polls of a silent neighbour.
const pollGap = 500 * time.Millisecond

// pollsFor is how often a silent neighbour is polled before it is dropped.
func (r *Router) pollsFor(now time.Duration, nb *neighbour) int {
	switch {
	case !nb.twoWay:
		return 0
	case r.Lossy():
		return 8 // Its address may have to be looked up first, and that takes a broadcast.
	case r.Restless(now):
		return 0 // Among nodes that move, silence means that it has gone.
	case nb.base:
		return 8
	}
	return 2
}

// poll asks a neighbour by unicast to show that it is there.
func (r *Router) poll(nb *neighbour) {
	if nb.released {
		// It would answer a hello by broadcast, but it answers an Ask by unicast.
		r.cfg.Send(nb.id, &wire.Ask{Path: []wire.NodeID{r.cfg.ID, nb.id}, Seq: r.NextSeq(), Always: true})
		return
	}
	r.repeatHello(nb, true, false)
}

// repeatHello sends our last hello again to one neighbour, with our Links if it lacks them.
func (r *Router) repeatHello(nb *neighbour, solicit, withLinks bool) {
	hello := r.last
	hello.Direct, hello.Solicit, hello.Lacks = true, solicit, nil
	if !nb.current() {
		hello.Lacks = []wire.NodeID{nb.id}
	}
	if withLinks {
		r.cfg.Send(nb.id, r.links)
	}
	r.cfg.Send(nb.id, &hello)
}
