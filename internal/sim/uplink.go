package sim

// originFetch is a base station's request to the origin. Concurrent requests
// for one object share it, as they do in the proxy.
type originFetch struct {
	stored
	begun bool // the head has come
}

// askOrigin calls onHead when the origin's reply begins. The returned reader
// keeps the fetch going until it leaves.
func (n *node) askOrigin(o *object, onHead func(*stored)) *reader {
	w := n.world
	f := n.fromOrigin[o]
	if f == nil {
		f = &originFetch{stored: stored{object: o, body: &body{size: o.size, abandon: func() {}}}}
		n.fromOrigin[o] = f
		f.body.onEnd(func() { delete(n.fromOrigin, o) })
		w.after(w.Uplink.Delay, func() { n.pull(f) })
	}
	told := false
	return f.body.follow(func() {
		if !told {
			told = true
			onHead(&f.stored)
		}
	})
}

// pull brings the next burst over the uplink, which fetches share in turn.
func (n *node) pull(f *originFetch) {
	w := n.world
	if f.body.over() {
		return
	}
	bytes := min(f.size-f.body.have, burstPayload)
	n.uplinkFree = max(n.uplinkFree, w.now)
	if w.Uplink.Rate > 0 {
		n.uplinkFree += airTime(bytes, w.Uplink.Rate)
	}
	if w.counting() {
		w.tally.uplinkBytes += bytes
	}
	w.at(n.uplinkFree, func() {
		if !f.begun {
			f.begun, f.expires = true, w.now+f.lifetime
		}
		f.body.grow(f.body.have + bytes)
		n.pull(f)
	})
}
