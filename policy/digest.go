package policy

import (
	"slices"
	"time"

	"hopcache/peer/wire"
)

const (
	// printsPerDigest fit a datagram even at four bytes each.
	printsPerDigest = 280
	// pagePause is the least time between two sendings of our whole index.
	pagePause = time.Second
	// rescanPause is the least time between two walks of the whole cache.
	rescanPause = 10 * time.Minute
	// maxLacks bounds the indexes that one digest asks for.
	maxLacks = 16
	// departed is how long a copy of an index outlives the last digest of an owner that has gone.
	departed = 30 * time.Second
)

// digests keeps our index and our neighbours' copies of it in step, and our
// copies of theirs. Changes travel as they happen or with hellos; a checksum in
// each hello shows a loss, and the whole index is then sent again.
type digests struct {
	n      *Node
	own    ownIndex
	theirs []*theirIndex
	byID   map[wire.NodeID]*theirIndex

	// choosy saves air: we ask only for the indexes of neighbours to which we
	// have a connection, and send ours only when asked.
	choosy bool

	serial     uint16 // of our last digest
	scanAfter  time.Duration
	scanned    bool
	pagesDue   bool
	pagesAfter time.Duration
}

type theirIndex struct {
	printSet
	id              wire.NodeID
	inStep, partial bool
	heard           time.Duration

	numbered bool   // its digests have serials
	serial   uint16 // of the latest of them
	wanted   uint16 // the sum that the latest gave
}

func newDigests(n *Node) *digests {
	d := &digests{n: n}
	d.reset()
	return d
}

// reset forgets every index. The next hello reads ours from the cache again.
func (d *digests) reset() {
	d.own = ownIndex{entries: map[Key]*indexed{}, sharing: map[wire.Print]int{}}
	d.theirs, d.byID, d.scanned = nil, map[wire.NodeID]*theirIndex{}, false
}

// scan fills the index from the cache: at the start, and when a partial index has room again.
func (d *digests) scan() {
	n, x := d.n, &d.own
	if d.scanned && (x.unlisted == 0 || len(x.entries) > maxIndexed/2 || n.now < d.scanAfter) {
		return
	}
	d.scanned, d.scanAfter, x.unlisted = true, n.now+rescanPause, 0
	var keys []Key
	n.cache.Keys(func(key Key) bool {
		keys = append(keys, key)
		return len(keys) <= 2*maxIndexed
	})
	for _, key := range keys {
		if h, ok := n.cache.Probe(key, 0); ok && h.TTL > 0 {
			x.list(key, later(n.now, h.TTL))
		}
	}
	if len(keys) > 2*maxIndexed {
		x.unlisted++
	}
}

// later adds a lifetime, which may be for ever, to a time.
func later(now, d time.Duration) time.Duration { return now + min(d, Never-now) }

// expire drops what has gone stale. The cache has the last word, since it may
// have another variant, or may never have stored what was promised.
func (d *digests) expire() {
	n, x := d.n, &d.own
	for len(x.expiry) > 0 && x.expiry[0].expires <= n.now {
		key := x.expiry[0].key
		if h, ok := n.cache.Probe(key, 0); ok && h.TTL > 0 {
			x.list(key, later(n.now, h.TTL))
		} else {
			x.unlist(key)
		}
	}
}

func (d *digests) head() *wire.Digest {
	d.serial++
	return &wire.Digest{Partial: d.own.unlisted > 0, Sum: d.own.sum, Numbered: true, Serial: d.serial}
}

// changes makes a digest of the given prints' present state. If they are too
// many, the whole index follows instead.
func (d *digests) changes(prints []wire.Print) *wire.Digest {
	m := d.head()
	slices.Sort(prints)
	if prints = slices.Compact(prints); len(prints) > printsPerDigest-maxLacks {
		d.pagesDue = true
		return m
	}
	for _, p := range prints {
		if d.own.has(p) {
			m.Add = append(m.Add, p)
		} else {
			m.Remove = append(m.Remove, p)
		}
	}
	return m
}

// push gives the news to announce at once.
func (d *digests) push(announce func(wire.Message)) {
	x := &d.own
	if !d.n.zone.Alone() {
		announce(d.changes(slices.Clone(x.news)))
	}
	x.recent, x.news = append(x.recent, x.news...), nil
}

// hello adds a digest to a hello.
func (d *digests) hello() {
	n, x := d.n, &d.own
	d.scan()
	d.expire()
	m := d.changes(slices.Concat(x.news, x.recent))
	x.recent, x.news = x.news, nil
	// A hello that came with no digest shows that its sender has changed its scheme.
	d.theirs = slices.DeleteFunc(d.theirs, func(t *theirIndex) bool {
		gone := n.now-t.heard > departed && !n.zone.Linked(t.id) || n.zone.Greeted(t.id)-t.heard > time.Second
		if gone {
			delete(d.byID, t.id)
		}
		return gone
	})
	if n.zone.Alone() {
		d.pagesDue = false
		return
	}
	for _, t := range d.theirs {
		if !t.inStep && len(m.Lacks) < maxLacks && !n.zone.Resting() && n.zone.Linked(t.id) && (!d.choosy || n.zone.Warm(n.now, t.id)) {
			m.Lacks = append(m.Lacks, t.id)
		}
	}
	if d.pagesDue && n.now >= d.pagesAfter {
		d.sendPages()
		d.serial++ // It follows the pages.
		m.Add, m.Remove, m.Serial = nil, nil, d.serial
	}
	n.send(wire.Broadcast, m)
}

func (d *digests) sendPages() {
	d.pagesDue, d.pagesAfter = false, d.n.now+pagePause
	rest, first := d.own.prints, wire.Print(0)
	for first <= wire.MaxPrint {
		m, count := d.head(), min(len(rest), printsPerDigest)
		m.Page, m.First, m.Last, m.Add = true, first, wire.MaxPrint, slices.Clone(rest[:count])
		if rest = rest[count:]; len(rest) > 0 {
			m.Last = rest[0] - 1
		}
		d.n.send(wire.Broadcast, m)
		first = m.Last + 1
	}
}

func (d *digests) receive(from wire.NodeID, m *wire.Digest) {
	n, t := d.n, d.byID[from]
	if t == nil {
		if len(d.theirs) >= maxProfiles/4 {
			n.drop("too many indexes")
			return
		}
		t = &theirIndex{id: from}
		d.theirs, d.byID[from] = append(d.theirs, t), t
		d.pagesDue = d.pagesDue || !d.choosy && !n.zone.Resting() // A newcomer needs ours too. At rest, it has to ask.
	}
	// A broadcast is held for less than a second, so an older serial after that has wrapped.
	overtaken := t.numbered && int16(m.Serial-t.serial) < 0 && n.now-t.heard < time.Second
	if !overtaken {
		t.numbered, t.serial, t.wanted, t.partial, t.heard = m.Numbered, m.Serial, m.Sum, m.Partial, n.now
	}
	switch {
	case t.inStep && t.sum == t.wanted: // a repeat, old news, or pages for somebody else
	case m.Page:
		t.replace(m.First, m.Last, m.Add)
	default:
		for _, p := range m.Remove {
			t.remove(p)
		}
		for _, p := range m.Add {
			t.add(p)
		}
	}
	t.inStep = t.sum == t.wanted
	if slices.Contains(m.Lacks, n.cfg.ID) && n.now >= d.pagesAfter {
		d.pagesDue = true
		// Among dozing devices on the move somebody always lacks an index, and
		// an early hello for each would cost more than the index saves.
		if n.zone.Hold() == 0 || !n.zone.Restless(n.now) {
			n.zone.Hurry(n.now)
		}
	}
}

// lists reports whether a neighbour's index has an object, and whether it would if the neighbour did.
func (d *digests) lists(id wire.NodeID, p wire.Print) (listed, sure bool) {
	t := d.byID[id]
	if t == nil {
		return false, false
	}
	return t.has(p), t.inStep && !t.partial
}

// vouches reports whether a neighbour can answer for its own neighbours.
func (d *digests) vouches(id wire.NodeID) bool {
	t := d.byID[id]
	return t != nil && t.numbered
}

// copies counts the neighbours that list an object.
func (d *digests) copies(p wire.Print) (count int) {
	for _, t := range d.theirs {
		if t.has(p) && d.n.zone.Linked(t.id) {
			count++
		}
	}
	return count
}
