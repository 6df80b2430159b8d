package cache

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"hopcache/internal/store"
	"hopcache/internal/web"
	"hopcache/proxy/httpcache"
	"hopcache/proxy/internal/exchange"
)

// A pin is an edition of one device: the store's snapshot of its last whole
// crawl. With a way out, requests follow the origin, and newer copies are stored
// beside the snapshot's. Those may belong with files that nobody has fetched
// yet, so they serve only when the origin has just confirmed them. Without a
// way out, this node and its neighbours get the snapshot.

// snapshotCopy returns the copy in a pin's snapshot that may answer the request, or nil.
func (t *transaction) snapshotCopy() (found *storedResponse) {
	if !t.pinned() {
		return nil
	}
	entries := t.store.Lookup(t.req.ID)
	if s := t.suitedInSnapshot(entries); s != nil {
		return s
	}
	// Another variant stands in only for want of the right one.
	if copies := t.copies(); len(copies) > 0 && copies[len(copies)-1].entry.Complete() {
		return nil
	}
	if s := t.substitute(); s != nil && s.entry.InSnapshot() {
		return s
	}
	return nil
}

func (t *transaction) suitedInSnapshot(entries []*store.Entry) *storedResponse {
	for _, e := range entries {
		if e.InSnapshot() {
			if s := t.suited(e); s != nil {
				return s
			}
		}
	}
	return nil
}

// pastSnapshot reports whether e is newer than a snapshot's copy that suits the
// request. A crawl is not bound by snapshots, since it makes the next.
func (t *transaction) pastSnapshot(e *store.Entry, entries []*store.Entry) bool {
	older := entries[slices.Index(entries, e)+1:]
	return len(older) > 0 && !t.req.Crawler && !e.InSnapshot() && t.suitedInSnapshot(older) != nil
}

// offlineCopy returns what to serve in place of old when nothing newer can be had.
func (t *transaction) offlineCopy(old *storedResponse) *storedResponse {
	if s := t.snapshotCopy(); s != nil && !t.req.Crawler {
		return s
	}
	return old
}

// needsOrigin has s revalidated before each use.
func (s *storedResponse) needsOrigin() {
	s.Directives = httpcache.Directives{NoCache: true}
}

// followFor is how long the files of a page that came from a pin do so too. It
// outlasts a page's loading, and lets an app that never navigates see the origin again.
const followFor = time.Minute

// followers are the clients whose open page came from a pin for want of its origin.
type followers struct {
	pages *lru.Cache[follower, following]
	last  atomic.Pointer[time.Time] // This is when the latest page ends, which spares other requests the table's lock.
}

type follower struct {
	client netip.Addr
	origin string
}

func followerOf(req *exchange.Request) follower {
	return follower{req.Client, web.Origin(req.HTTP.URL)}
}

type following struct {
	pin   exchange.Pin
	until time.Time
}

// pin returns the pin that the page behind req came from.
func (f *followers) pin(req *exchange.Request) (exchange.Pin, bool) {
	if last := f.last.Load(); last == nil || req.Began.After(*last) || req.FromPeer() || req.Crawler || req.PinnedOnly ||
		web.OpensPage(req.HTTP.Header) || !req.Has("Referer") && !req.Has("Sec-Fetch-Mode") {
		return exchange.Pin{}, false
	}
	page, ok := f.pages.Peek(followerOf(req))
	return page.pin, ok && req.Began.Before(page.until)
}

// note records where the answer to a navigation came from. pin is nil if not from a pin.
func (f *followers) note(req *exchange.Request, pin *exchange.Pin) {
	switch {
	case req.Crawler:
	case pin == nil && f.last.Load() != nil && web.LeavesPage(req.HTTP.Header):
		f.pages.Remove(followerOf(req))
	case pin != nil && web.OpensPage(req.HTTP.Header):
		until := time.Now().Add(followFor)
		f.pages.Add(followerOf(req), following{*pin, until})
		f.last.Store(&until)
	}
}

// pinsNearby is what a node has seen of its neighbours' pins. On a site that
// one of them pins, a page from anywhere else may be newer than the files that
// the pin can supply. So it is checked at each visit, and gives way to the
// pin's if that fails.
type pinsNearby struct {
	any  atomic.Bool
	seen *lru.Cache[store.ID, struct{}] // It holds those sites, and the URLs that last came from a pin.
}

func siteOf(req *exchange.Request) store.ID { return store.IDOf(web.Origin(req.HTTP.URL)) }

func (p *pinsNearby) note(req *exchange.Request, fromPin bool) {
	if fromPin {
		p.any.Store(true)
		p.seen.Add(siteOf(req), struct{}{})
		p.seen.Add(req.ID, struct{}{})
	} else if p.any.Load() {
		p.seen.Remove(req.ID)
	}
}

func (p *pinsNearby) outrun(req *exchange.Request) bool {
	return p.any.Load() && !req.Crawler && !req.FromPeer() && web.OpensPage(req.HTTP.Header) && p.seen.Contains(siteOf(req)) && !p.seen.Contains(req.ID)
}
