package proxy

import (
	"context"
	"sync"
	"time"

	"hopcache/internal/store"
)

const (
	// maxJoinWait bounds the wait for another request's response header, which
	// may turn out to be a long poll.
	maxJoinWait = 15 * time.Second
	// decisionWait is how long a peer waits for a flight to choose its source.
	decisionWait = 50 * time.Millisecond
)

// course is where a flight is heading. A peer may wait for a flight only when
// that cannot in turn be waiting for the peer.
type course uint8

const (
	searching course = iota // among other caches
	toBase
	toOrigin
)

// flight is a miss from its start until its response header is stored. From
// then on, requests share the body through its download.
type flight struct {
	key    flightKey
	landed chan struct{} // closed by land

	// Guarded by flights.mu.
	course course
	turned chan struct{} // closed and replaced when course changes

	// The leader writes these before it lands.
	status    cacheStatus
	trail     []string
	exhausted error // no source was left
}

type flightKey struct {
	id      store.ID
	relayed bool
}

type flights struct {
	mu     sync.Mutex
	flying map[flightKey]*flight
}

// board returns the flight for x to wait for, or a new one that x leads and must land.
func (fs *flights) board(x *exchange) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	key := flightKey{x.id, x.isPeer()}
	if f := fs.flying[key]; f != nil {
		return f, false
	}
	if f := fs.flying[flightKey{x.id, !key.relayed}]; f != nil && (f.course == toOrigin || !key.relayed) {
		return f, false
	}
	f = &flight{key: key, landed: make(chan struct{}), turned: make(chan struct{})}
	if fs.flying == nil {
		fs.flying = make(map[flightKey]*flight)
	}
	fs.flying[key] = f
	return f, true
}

// land ends f, which may be nil.
func (fs *flights) land(f *flight) {
	if f == nil {
		return
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.flying, f.key)
	close(f.landed)
}

// steer sets the course of f, which may be nil.
func (fs *flights) steer(f *flight, to course) {
	if f == nil {
		return
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f.course != to {
		close(f.turned)
		f.course, f.turned = to, make(chan struct{})
	}
}

// find returns a flight for id, if there is one, with its course at present.
func (fs *flights) find(id store.ID) (f *flight, heading course, turned <-chan struct{}) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f = fs.flying[flightKey{id, true}]; f == nil {
		f = fs.flying[flightKey{id, false}]
	}
	if f == nil {
		return nil, searching, nil
	}
	return f, f.course, f.turned
}

// await lets a peer wait for the header of an object that is coming from its
// origin. It reports whether the flight landed.
func (fs *flights) await(ctx context.Context, id store.ID) bool {
	for {
		f, heading, turned := fs.find(id)
		if f == nil {
			return true
		}
		limit := maxJoinWait
		if heading == searching {
			limit = decisionWait
		}
		select {
		case <-f.landed:
			return true
		case <-turned:
		case <-time.After(limit):
			return false
		case <-ctx.Done():
			return false
		}
	}
}

// wait reports whether f landed in time.
func (f *flight) wait(ctx context.Context) bool {
	select {
	case <-f.landed:
		return true
	case <-time.After(maxJoinWait):
	case <-ctx.Done():
	}
	return false
}
