package sim

import (
	"slices"
	"time"

	"hopcache/internal/charge"
)

const (
	// fillTimeout bounds the download of one body. Nobody is waiting for it.
	fillTimeout = 10 * time.Minute
	// fillRetry is the pause after a body that did not come.
	fillRetry = 20 * time.Second
)

// edition lists the version of each of the catalogue's objects that a device asks for.
type edition []*object

// filler is a device's work of getting the guide ahead of its visitors.
type filler struct {
	fills   bool
	edition edition          // the one that it serves
	wanted  map[*object]bool // what it has chosen to hold of the latest
	missing []*object        // those of them that it has yet to fetch
	fetched int64            // bytes of those that it has fetched on battery
	filling bool             // a download or a pause is under way
}

func (w *world) devices() []*node { return w.nodes[len(w.Stations):] }

// scheduleDay sets up the filling, the night and the update.
func (w *world) scheduleDay(scheme string) {
	w.latest, w.popularity = w.catalogue.objects, make([]int, len(w.catalogue.objects))
	for _, n := range w.devices() {
		n.edition = w.latest
		if n.fills = w.Workload.Prefill == "all" || w.Workload.Prefill == "adaptive" && scheme == "adaptive"; !n.fills {
			continue
		}
		// The run begins in service, with what earlier nights would have brought.
		for _, o := range w.choose(n.cache.limit) {
			n.cache.keep(&stored{o, &body{size: o.size, have: o.size}, o.lifetime}, 0, 1)
		}
	}
	if w.Night.Until > w.Night.From {
		w.at(w.Night.From, func() { w.setNight(true) })
		w.at(w.Night.Until, func() { w.setNight(false) })
	}
	if w.Update.Share > 0 {
		w.at(w.Update.At, w.publish)
	}
}

// setNight puts every device on its charger, or sends it back on its way with a full battery.
func (w *world) setNight(night bool) {
	w.night, w.moved = night, w.now-w.moveEvery
	for _, n := range w.nodes {
		n.aroundUntil = 0
	}
	for _, n := range w.devices() {
		n.spent = 0
		if n.flat {
			n.flat, n.timer = false, w.now
			w.after(0, n.onTick)
			w.after(0, n.readBattery)
		}
		n.protocol.SetMains(w.now, !n.onBattery())
		n.drain()
		if night {
			n.planFill()
		}
	}
}

// publish gives a share of the objects new versions, under new keys.
func (w *world) publish() {
	w.latest = slices.Clone(w.latest)
	rng := w.random(forUpdate, 0)
	for _, i := range rng.Perm(len(w.latest))[:int(w.Update.Share*float64(len(w.latest))+0.5)] {
		next := *w.latest[i]
		next.key = keyOf(len(w.latest) + i)
		w.latest[i] = &next
	}
	for _, n := range w.devices() {
		// Only a device with room for both editions serves the old one meanwhile.
		if !n.fills || sizeOf(union(n.edition, w.latest)) > n.cache.limit {
			n.edition = w.latest
		}
		n.planFill()
	}
}

func union(a, b edition) []*object {
	all := slices.Clone(a)
	for i, o := range b {
		if o != a[i] {
			all = append(all, o)
		}
	}
	return all
}

func sizeOf(objects []*object) (size int64) {
	for _, o := range objects {
		size += o.size
	}
	return size
}

// choose lists what a cache of the given size should hold of the latest edition.
func (w *world) choose(room int64) []*object {
	if w.chosenAt == w.now && w.chosen != nil && &w.chosenFrom[0] == &w.latest[0] {
		return w.chosen // The devices' caches are all of one size.
	}
	bodies := make([]charge.Body, len(w.latest))
	for i, o := range w.latest {
		bodies[i] = charge.Body{Key: o.key, Size: o.size, Requests: w.popularity[i]}
	}
	w.chosen, w.chosenAt, w.chosenFrom = []*object{}, w.now, w.latest
	for _, i := range charge.Choose(bodies, room) {
		w.chosen = append(w.chosen, w.latest[i])
	}
	return w.chosen
}

// planFill chooses what the device should hold, and starts to fetch it if it may.
func (n *node) planFill() {
	if !n.fills {
		return
	}
	n.wanted, n.missing, n.fetched = map[*object]bool{}, nil, 0
	for _, o := range n.world.choose(n.cache.limit) {
		if n.wanted[o] = true; !n.holdsWhole(o) {
			n.missing = append(n.missing, o)
		}
	}
	// Each device takes them in an order of its own, so that they can help each other.
	n.rng.Shuffle(len(n.missing), func(i, j int) { n.missing[i], n.missing[j] = n.missing[j], n.missing[i] })
	n.fill()
}

func (n *node) holdsWhole(o *object) bool {
	s := n.cache.find(o, false)
	return s != nil && s.body.whole()
}

// fill fetches the next body that is missing, by the scheme's ordinary lookup.
func (n *node) fill() {
	w := n.world
	if n.filling || n.flat {
		return
	}
	for len(n.missing) > 0 && n.holdsWhole(n.missing[0]) {
		n.missing = n.missing[1:]
	}
	if len(n.missing) == 0 {
		n.edition = w.latest
		return
	}
	rule := charge.Fill{
		Missing: sizeOf(n.missing), Spent: n.fetched, Urgent: w.Update.Now && w.now >= w.Update.At,
		Charging: !n.onBattery(), Allowance: int64(w.Update.Allowance),
	}
	if !rule.Now() {
		return
	}
	o := n.missing[0]
	n.makeRoom(o.size)
	n.filling = true
	d, begin := n.downloads[o], func() {}
	if d == nil {
		d = n.newDownload(o)
		d.forFill, begin = true, d.start
	}
	d.body.follow(func() {}) // A body that nobody follows is abandoned.
	d.body.onEnd(func() {
		pause := fillRetry
		if d.body.whole() {
			pause = 0
		}
		if n.onBattery() {
			n.fetched += d.body.have
		}
		w.after(pause, func() {
			n.filling = false
			n.fill()
		})
	})
	begin()
}

// makeRoom drops what the device does not want until size more bytes fit, so
// that the eviction rule does not undo the filling.
func (n *node) makeRoom(size int64) {
	c := n.cache
	for i := 0; i < len(c.list) && c.used+size > c.limit; {
		if s := c.list[i]; n.wanted[s.object] {
			i++
		} else {
			c.drop(s)
		}
	}
	n.drain()
}
