// Package activity remembers what a node has served: totals by source, counts
// over time, and the latest requests with the path that each took. Everything
// is in memory and of fixed size, and nothing runs while the node is idle.
package activity

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// Where a response came from. All but Error are the values of detail in Cache-Status.
const (
	Local  = "local"
	Zone   = "zone"
	Peer   = "peer"
	Base   = "base"
	Origin = "origin"
	Error  = "error"
)

// Sources lists every source, nearest first. Arrays of counts follow this order.
var Sources = [...]string{Local, Zone, Peer, Base, Origin, Error}

// DurationBounds are the upper bounds of the buckets in Count.Durations.
var DurationBounds = [...]time.Duration{
	time.Millisecond, 5 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond,
	500 * time.Millisecond, 2500 * time.Millisecond, 10 * time.Second,
}

const (
	recentSize   = 500
	failuresSize = 100 // a ring of their own, so that a busy page cannot flush them out
	maxURL       = 2048
	maxTrail     = 32
)

// Event is one finished request of a client.
type Event struct {
	Client      netip.Addr
	Local       bool // the client is this device
	Method, URL string
	Status      int
	Source      string // one of Sources; anything else counts as Error
	Peer        string
	Hops        int
	Stale       bool
	Bytes       int64
	Duration    time.Duration
	Trail       []string // the steps tried, in words; not to be modified after Record
}

// Entry is an Event as the history holds it.
type Entry struct {
	Event
	Seq  uint64 // rises by one with each request
	Time time.Time
}

// Count sums the requests answered from one source.
type Count struct {
	Requests  uint64
	Bytes     int64
	Time      time.Duration
	Durations [len(DurationBounds)]uint64 // not cumulative; slower requests are in no bucket
}

// Totals are the sums since the node started.
type Totals struct {
	BySource [len(Sources)]Count
	Stale    uint64
	// PeerRequests and PeerBytes count what this node's cache gave to other nodes.
	PeerRequests uint64
	PeerBytes    int64
	// SavedByteHops sums, over requests answered by a cache, the body's size times
	// the radio hops that it was spared. A cache farther away than the uplink lowers it.
	SavedByteHops int64
}

// Recorder collects events. It is safe for concurrent use; a nil Recorder discards them.
type Recorder struct {
	now func() time.Time

	mu         sync.Mutex // guards the rest
	totals     Totals
	series     [len(spans)]series
	recent     ring
	failures   ring
	seq        uint64
	distance   func() int
	originHops int
	measured   int64 // the slot of the finest series in which originHops was read
}

// NewRecorder returns an empty Recorder.
func NewRecorder() *Recorder {
	r := &Recorder{
		now:        time.Now,
		recent:     ring{entries: make([]Entry, recentSize)},
		failures:   ring{entries: make([]Entry, failuresSize)},
		originHops: 1,
	}
	for i, s := range spans {
		r.series[i] = newSeries(s)
	}
	return r
}

// SetDistance gives the number of radio hops that a body from an origin would
// cross now, the uplink's own included. Record calls it, with no lock held, at
// most once in five seconds. Without it the distance is one hop.
func (r *Recorder) SetDistance(hops func() int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.distance = hops
}

// Record notes a finished request. It is on the hit path, and allocates only to cut an outsize URL or trail.
func (r *Recorder) Record(e Event) {
	if r == nil {
		return
	}
	if len(e.URL) > maxURL {
		e.URL = strings.ToValidUTF8(e.URL[:maxURL], "") + "…"
	}
	if len(e.Trail) > maxTrail {
		e.Trail = append(slices.Clone(e.Trail[:maxTrail-2]), "…", e.Trail[len(e.Trail)-1])
	}
	source := slices.Index(Sources[:], e.Source)
	if source < 0 {
		source, e.Source = len(Sources)-1, Error
	}
	now := r.now()
	second := now.Unix()

	r.mu.Lock()
	if slot := second / r.series[0].step; slot != r.measured && r.distance != nil {
		r.measured = slot
		distance := r.distance
		r.mu.Unlock()
		hops := distance()
		r.mu.Lock()
		r.originHops = hops
	}
	r.count(source, &e)
	for i := range r.series {
		r.series[i].add(second, source, e.Bytes)
	}
	r.seq++
	*r.recent.next() = Entry{Event: e, Seq: r.seq, Time: now}
	if e.Source == Error {
		*r.failures.next() = Entry{Event: e, Seq: r.seq, Time: now}
	}
	r.mu.Unlock()
}

func (r *Recorder) count(source int, e *Event) {
	c := &r.totals.BySource[source]
	c.Requests++
	c.Bytes += e.Bytes
	c.Time += e.Duration
	for i, bound := range DurationBounds {
		if e.Duration <= bound {
			c.Durations[i]++
			break
		}
	}
	if e.Stale {
		r.totals.Stale++
	}
	if Cached(e.Source) {
		r.totals.SavedByteHops += e.Bytes * int64(r.originHops-e.Hops)
	}
}

// Cached reports whether a source is a cache, so that no uplink carried the body.
func Cached(source string) bool {
	return source == Local || source == Zone || source == Peer
}

// ServedPeer notes one reply that this node's cache gave to another node.
func (r *Recorder) ServedPeer(bytes int64) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.totals.PeerRequests++
	r.totals.PeerBytes += bytes
}

// Totals returns the sums since the start.
func (r *Recorder) Totals() Totals {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.totals
}

// History returns the latest requests and the latest failures, newest first.
func (r *Recorder) History() []Entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := r.recent.appendBefore(nil, r.seq+1)
	if len(all) == 0 {
		return nil
	}
	return r.failures.appendBefore(all, all[len(all)-1].Seq)
}

type ring struct {
	entries []Entry
	head    int // the slot to write next
}

func (g *ring) next() *Entry {
	e := &g.entries[g.head]
	if g.head++; g.head == len(g.entries) {
		g.head = 0
	}
	return e
}

// appendBefore appends the entries older than seq, newest first.
func (g *ring) appendBefore(list []Entry, seq uint64) []Entry {
	n := len(g.entries)
	for i := 1; i <= n; i++ {
		if e := &g.entries[(g.head-i+n)%n]; e.Seq != 0 && e.Seq < seq {
			list = append(list, *e)
		}
	}
	return list
}
