package sim

import "slices"

// body is an object's bytes as they reach one node. Clients, peers and the
// cache follow it as it grows, so that nobody waits for a whole object before
// passing it on.
type body struct {
	size, have int64 // have is the offset of the first missing byte
	cut        bool  // no more will come

	readers []*reader
	ended   []func()
	// abandon stops the supply. It is called when the last reader leaves early.
	abandon func()
}

// reader is told each time that a body grows or is cut.
type reader struct {
	body *body // nil once it has left
	wake func()
}

func (b *body) whole() bool { return b.have == b.size }
func (b *body) over() bool  { return b.whole() || b.cut }

func (b *body) follow(wake func()) *reader {
	r := &reader{b, wake}
	if !b.over() {
		b.readers = append(b.readers, r)
	}
	return r
}

// leave may be called twice, or on nil.
func (r *reader) leave() {
	if r == nil || r.body == nil {
		return
	}
	b := r.body
	r.body = nil
	if b.over() {
		return
	}
	b.readers = slices.DeleteFunc(slices.Clone(b.readers), func(other *reader) bool { return other == r })
	if len(b.readers) == 0 {
		b.abandon()
		b.end()
	}
}

// onEnd runs f once the body is whole or cut. It does not keep the supply going.
func (b *body) onEnd(f func()) {
	if b.over() {
		f()
		return
	}
	b.ended = append(b.ended, f)
}

func (b *body) grow(have int64) {
	if !b.over() && have > b.have {
		b.have = have
		b.notify()
	}
}

// end cuts the body, unless it is whole.
func (b *body) end() {
	if !b.over() {
		b.cut = true
		b.notify()
	}
}

func (b *body) notify() {
	readers := b.readers
	if b.over() {
		ended := b.ended
		b.readers, b.ended, b.abandon = nil, nil, nil // a cached body must not pin its history
		for _, f := range ended {
			f()
		}
	}
	for _, r := range readers {
		if r.body != nil {
			r.wake()
		}
	}
}
