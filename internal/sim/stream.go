package sim

import (
	"time"

	"hopcache/peer/wire"
	"hopcache/policy"
)

// exchange is one request and its reply on the stream between two neighbours.
// Unless the client closes it first, it ends in onFail, or in onReply and a
// body that becomes whole or is cut.
type exchange struct {
	client, server *node
	object         *object
	offset         int64
	fetch          wire.Fetch
	onReply        func(wire.Reply, *stored)
	onFail         func(policy.Outcome)

	closed bool  // the client has stopped listening
	body   *body // as it reaches the client

	// The rest is the server's.
	relay    *policy.Relay
	upstream *exchange
	source   *reader
	stopped  bool
}

// open sends the request, after a handshake if no connection is kept.
func (x *exchange) open() {
	w := x.client.world
	step := 0
	if w.now < x.client.of(x.server).connected {
		step = len(handshake)
	}
	var next func()
	next = func() {
		step++
		switch {
		case x.closed:
		case step > len(handshake):
			x.keepConnection(streamIdle)
			if w.counting() {
				w.tally.fetches++
			}
			x.write(x.client, int64(requestHead+x.fetch.EncodedSize()), useTransfers, x.serve)
		case step%2 == 1:
			x.write(x.client, handshake[step-1], useHandshakes, next)
		default:
			x.write(x.server, handshake[step-1], useHandshakes, next)
		}
	}
	next()
}

// keepConnection says how much longer either end may use the connection.
func (x *exchange) keepConnection(d time.Duration) {
	until := x.client.world.now + d
	x.client.of(x.server).connected, x.server.of(x.client).connected = until, until
}

// segments returns a transmission that carries payload over TCP and TLS.
func segments(to *node, payload int64, u use) transmission {
	if u == useTransfers {
		payload += recordOverhead
	}
	frames := max((payload+segmentPayload-1)/segmentPayload, 1)
	return transmission{to: to, bytes: payload + frames*segmentHeader, frames: frames, acks: frames / 2, reach: 1, use: u}
}

// write carries payload from one end to the other, and then calls arrived. As
// TCP does, it tries again until the client gives up on the silence.
func (x *exchange) write(from *node, payload int64, u use, arrived func()) {
	w := from.world
	t := segments(x.server, payload, u)
	if from == x.server {
		t.to = x.client
		if u == useTransfers {
			t.acks = (t.frames + 1) / 2 // no answer follows to carry the last one
		}
	}
	giveUp, gap := w.now+silence, retransmitGap
	t.deliver = func(*node) { arrived() }
	t.failed = func() {
		switch {
		case x.closed:
			x.stop()
		case from == x.client && w.Radio.LinkFeedback:
			x.linkFailed()
		case w.now+gap < giveUp:
			w.after(gap, func() { from.transmit(t) })
			gap *= 2
		default:
			w.at(giveUp, x.linkFailed)
		}
	}
	from.transmit(t)
}

func (x *exchange) linkFailed() {
	x.stop()
	if !x.closed {
		x.keepConnection(0)
		x.client.protocol.LinkFailed(x.client.world.now, x.server.id)
		x.fail(policy.Unreachable)
	}
}

func (x *exchange) fail(o policy.Outcome) {
	if x.closed {
		return
	}
	x.closed = true
	if x.body != nil {
		x.body.end()
	} else {
		x.onFail(o)
	}
	x.client.drain()
}

// close tells the server that the client has lost interest. It may be called on nil.
func (x *exchange) close() {
	if x == nil || x.closed {
		return
	}
	x.closed = true
	t := segments(x.server, refusal, useTransfers)
	t.deliver, t.failed = func(*node) { x.stop() }, x.stop
	x.client.transmit(t)
}

// stop ends the server's work.
func (x *exchange) stop() {
	x.stopped = true
	if x.source != nil {
		x.source.leave() // the body may have other readers
	} else {
		x.upstream.close()
	}
}

func (x *exchange) serve() {
	if !x.stopped {
		x.relay = x.server.protocol.Transit(x.server.world.now, x.client.id, x.fetch)
		x.obey()
	}
}

func (x *exchange) reroute(o policy.Outcome) {
	x.server.protocol.Reroute(x.server.world.now, x.relay, o)
	x.obey()
}

// obey carries out the protocol's verdict on the request.
func (x *exchange) obey() {
	n, w, r := x.server, x.server.world, x.relay
	defer n.drain()
	switch r.Verdict {
	case policy.UseCache, policy.UseUplink:
		x.answer()
	case policy.Forward:
		x.upstream = &exchange{
			client: n, server: w.byID[r.Next], object: x.object, offset: x.offset, fetch: r.Fetch, onFail: x.reroute,
			onReply: func(reply wire.Reply, s *stored) {
				back, keep := n.protocol.Return(w.now, r, reply)
				if keep && x.offset == 0 {
					n.cache.keep(s, sourceOf(reply), reply.Hops())
				}
				x.reply(back, s)
			},
		}
		x.upstream.open()
	case policy.Refuse:
		x.write(n, refusal, useTransfers, func() { x.fail(r.Outcome) })
	}
}

// answer replies from the server's cache or uplink.
func (x *exchange) answer() {
	n, w := x.server, x.server.world
	viaUplink := x.relay.Verdict == policy.UseUplink
	s := n.cache.find(x.object, x.fetch.Want.Stale && !viaUplink)
	if s == nil && !viaUplink && n.fromOrigin[x.object] == nil {
		x.reroute(policy.Miss)
		return
	}
	n.cache.rule.Touch(w.now, x.object.key)
	if s != nil {
		x.reply(n.protocol.Answer(w.now, x.relay, n.holding(s), true), s)
		return
	}
	shared := n.fromOrigin[x.object] != nil
	x.source = n.askOrigin(x.object, func(s *stored) {
		if viaUplink {
			n.cache.keep(s, 0, 0)
		}
		waiting := x.source
		x.reply(n.protocol.Answer(w.now, x.relay, n.holding(s), shared), s)
		waiting.leave()
		n.drain()
	})
}

// reply sends the head and then the body, a burst at a time, as the server gets it.
func (x *exchange) reply(head wire.Reply, s *stored) {
	sent, sending, headBytes := x.offset, false, int64(replyHead+head.EncodedSize())
	var pump func()
	pump = func() {
		payload := max(min(s.body.have-sent, burstPayload), 0)
		switch {
		case sending || x.stopped:
		case payload > 0 || headBytes > 0 && s.body.have < x.offset:
			sending = true
			x.write(x.server, headBytes+payload, useTransfers, func() {
				sending, headBytes, sent = false, 0, sent+payload
				x.receive(head, s.expires, sent)
				pump()
			})
		case s.body.cut:
			x.stopped = true
			x.write(x.server, refusal, useTransfers, func() { x.fail(policy.Unreachable) })
		}
	}
	x.source = s.body.follow(pump)
	pump()
}

// receive is the client's side of a burst.
func (x *exchange) receive(head wire.Reply, expires time.Duration, have int64) {
	if x.closed {
		return
	}
	x.keepConnection(streamIdle)
	x.closed = have == x.object.size
	if x.body == nil {
		x.body = &body{size: x.object.size, have: have, abandon: x.close}
		x.onReply(head, &stored{x.object, x.body, expires})
	}
	x.body.grow(have)
	x.client.drain()
}

// sourceOf is a reply's replacement.Item.Source.
func sourceOf(reply wire.Reply) uint64 {
	if reply.Cached {
		return uint64(reply.Node())
	}
	return 0
}
