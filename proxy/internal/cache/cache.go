// Package cache decides how a request is answered: by reusing a stored response,
// by revalidating it, by forwarding the request, or by falling back on a stale
// or pinned copy. Start reading at Answer and forward.
package cache

import (
	"io"
	"net/http"

	lru "github.com/hashicorp/golang-lru/v2"

	"hopcache/internal/activity"
	"hopcache/internal/edition"
	"hopcache/internal/hitio"
	"hopcache/internal/store"
	"hopcache/internal/web"
	"hopcache/peer"
	"hopcache/proxy/httpcache"
	"hopcache/proxy/internal/exchange"
	"hopcache/proxy/internal/fill"
	"hopcache/proxy/internal/upstream"
)

// maxJoins is how often a request waits for another's fetch: once to learn
// what the reply varies on, and once more for its own variant.
const maxJoins = 2

// Cache is a node's HTTP cache, for its own clients and for peers.
type Cache struct {
	Editions *edition.Manager // It may be nil, and is set before the first request.
	Ladder   *upstream.Ladder // What is never cached, such as a tunnel, goes straight to it.

	node      *exchange.Node
	store     *store.Store
	recorder  *activity.Recorder
	announce  *peer.Network // It is told of what we store.
	Fills     fill.Table
	flights   flights
	followers followers
	nearby    pinsNearby
	files     hitio.Files
	// unshared holds the URLs whose last reply served one client only, so that
	// requests for them do not queue behind each other.
	unshared *lru.Cache[store.ID, struct{}]
}

// New returns the cache of a node. recorder may be nil.
func New(node *exchange.Node, s *store.Store, network *peer.Network, recorder *activity.Recorder) *Cache {
	return &Cache{
		node: node, store: s, Ladder: upstream.New(node, network), recorder: recorder, announce: network,
		Fills: fill.Table{Node: node, Store: s}, flights: flights{flying: map[flightKey]*flight{}},
		unshared: exchange.Recent[store.ID, struct{}](), followers: followers{pages: exchange.Recent[follower, following]()},
		nearby: pinsNearby{seen: exchange.Recent[store.ID, struct{}]()},
	}
}

// transaction joins a request to its result while it is answered. It belongs to one goroutine.
type transaction struct {
	*Cache
	req *exchange.Request
	exchange.Result
	served   *storedResponse // This is the one behind the answer, if any.
	stranded bool            // A gap could not be filled, so a range ends where its stored bytes do.
}

func (c *Cache) begin(req *exchange.Request) *transaction {
	return &transaction{Cache: c, req: req, Result: exchange.Result{Status: exchange.CacheStatus{Forward: exchange.FwdBypass}}}
}

// Answer answers a client's request. Its error is a *peer.Error, unless the client has left.
func (c *Cache) Answer(req *exchange.Request) (*http.Response, exchange.Result, error) {
	t := c.begin(req)
	resp, err := t.answer()
	if err == nil {
		t.answered(resp.StatusCode)
	}
	return resp, t.Result, err
}

// answered is the last step of both Answer and Hit.
func (t *transaction) answered(status int) {
	t.noteLoaded(status)
	t.followers.note(t.req, t.Pin)
}

func (t *transaction) answer() (*http.Response, error) {
	if err := t.Ladder.Admit(t.req); err != nil {
		return nil, err
	}
	if a, verdict := t.resolve(t.req); verdict == edition.Found {
		return t.fromEdition(a)
	} else if verdict == edition.Closed {
		return t.pastEdition()
	}
	if !t.req.Cacheable() {
		return t.pass()
	}
	if pin, ok := t.followers.pin(t.req); ok {
		if pinned := t.pinnedCopy(t.req, t.req.URL, &pin); pinned != nil {
			t.Result = pinned.result
			return pinned.Response, nil
		}
	}
	if copies := t.copies(); copies != nil && copies[0].entry.Complete() {
		if resp := t.reuse(copies); resp != nil {
			return resp, nil
		}
	}
	return t.forwardOrRescue()
}

// forward answers a request that may have to wait for another machine: from a
// copy with gaps, from a fetch that is already under way, or from the ladder.
func (t *transaction) forward() (*http.Response, error) {
	var led, joined *flight
	defer func() { t.flights.finish(led) }()
	for joins := 0; ; joins++ {
		copies := t.copies()
		if resp := t.reuse(copies); resp != nil {
			if joined != nil && joined.result.Status.From.Detail != "" && t.Status.Forward == exchange.Hit {
				t.Status = joined.result.Status
				t.Status.Stored, t.Status.Collapsed = false, true
			}
			return resp, nil
		}
		if copies != nil {
			copies = t.copies() // Trying them may have shown one to be damaged or outdated.
		}
		old := t.fallback(copies)
		t.Status.Forward = t.whyForward(copies)
		if joined != nil && joined.exhausted != nil {
			t.Trail = joined.result.Trail
			return t.giveUp(old, joined.exhausted)
		}
		if led != nil || joins >= maxJoins || !t.mergeable() {
			return t.miss(old, led)
		}
		if f, leads := t.flights.join(t.req); leads {
			led = f // Look again, since another fetch may have finished just before.
		} else if f.wait(t.req.Context()) {
			joined = f
		} else {
			return t.miss(old, nil)
		}
	}
}

// reuse answers from one of copies, if that needs nobody's consent.
func (t *transaction) reuse(copies []*storedResponse) *http.Response {
	for _, s := range copies {
		if s.match == httpcache.Decoded && t.req.Ranges != nil {
			continue // A range of the decoded body is better had from the origin.
		}
		fresh := s.Satisfies(t.req.Directives)
		if !fresh && (t.req.Caller == exchange.CacheOnly || !s.WhileRevalidating(t.req.Directives) || !s.entry.Complete()) {
			continue
		}
		t.Status = s.hit()
		resp, err := t.respond(s, nil, true)
		if err != nil {
			continue // It is damaged, or has a gap that cannot be filled.
		}
		if !fresh {
			t.refreshBehind(s)
		}
		t.store.Touch(t.req.ID)
		return resp
	}
	return nil
}

// fallback picks the copy to revalidate, and to serve if that fails.
func (t *transaction) fallback(copies []*storedResponse) (partial *storedResponse) {
	for _, s := range copies {
		if s.has(t.req) {
			return s
		}
		// A player can make do with a range that is shorter than it asked for.
		if spans, ranged := s.spans(t.req); partial == nil && ranged && len(spans) == 1 && s.entry.Extent(spans[0].Start) > 0 {
			partial = s
		}
	}
	return partial
}

func (t *transaction) whyForward(copies []*storedResponse) exchange.ForwardReason {
	switch {
	case copies == nil && len(t.store.Lookup(t.req.ID)) == 0:
		return exchange.FwdURIMiss
	case copies == nil:
		return exchange.FwdVary
	case !copies[0].has(t.req):
		return exchange.FwdPartial
	case copies[0].TTL() <= 0:
		return exchange.FwdStale
	}
	return exchange.FwdRequest
}

// mergeable reports whether the request is likely to want the same reply as others.
func (t *transaction) mergeable() bool {
	req := t.req
	return req.HTTP.Method == http.MethodGet && !req.Has("Authorization") && len(req.Ranges) <= 1 &&
		!req.Directives.NoCache && !req.Directives.OnlyIfCached && !t.unshared.Contains(req.ID)
}

// giveUp ends a request for which no source is left.
func (t *transaction) giveUp(old *storedResponse, why error) (*http.Response, error) {
	if old = t.offlineCopy(old); old == nil {
		old = t.substitute()
	}
	if t.mayFallBack(old) {
		if resp, err := t.respond(old, nil, false); err == nil {
			if t.Status = old.hit(); old.entry.InSnapshot() {
				t.Pin = &exchange.Pin{}
			}
			return resp, nil
		}
	}
	return nil, why
}

// mayFallBack leaves stale copies to the node that the client asked, which knows what else there is.
func (t *transaction) mayFallBack(old *storedResponse) bool {
	return old != nil && !t.req.FromPeer() && !t.req.Directives.OnlyIfCached && t.lastResort(old) &&
		(!t.req.PinnedOnly || t.pinned())
}

func (t *transaction) pinned() bool { return t.store.Pinned(t.req.ID) }

// refreshBehind revalidates old, which may be nil, while its client is served (RFC 5861).
func (t *transaction) refreshBehind(old *storedResponse) {
	req := t.req.Detach(t.node.Context)
	req.HTTP.Method, req.HTTP.Header, req.Ranges = http.MethodGet, req.Unconditional(), nil
	f, leads := t.flights.join(req)
	behind := t.begin(req)
	behind.Status = t.Status
	refresh := func() {
		resp, err := behind.miss(old, f)
		if t.flights.finish(f); err != nil {
			return
		}
		defer func() { _ = resp.Body.Close() }()
		if behind.Status.Stored && !behind.Status.Validated {
			_, _ = io.Copy(io.Discard, resp.Body) // A cut leaves the old copy in place.
		}
	}
	if leads && !t.node.Go(refresh) {
		t.flights.finish(f)
	}
}

// noteLoaded tells Config.OnLoaded of a file that a page on this device has loaded from the store.
func (t *transaction) noteLoaded(status int) {
	req, onLoaded := t.req, t.node.Settings.Load().OnLoaded
	if onLoaded != nil && req.Has("Referer") && req.Caller == exchange.OwnDevice && !req.Crawler && req.HTTP.Method == http.MethodGet &&
		status < http.StatusBadRequest && t.Stored != nil && t.Stored.Share && t.NotStored == "" && !web.OpensPage(req.HTTP.Header) {
		onLoaded(req.URL, req.HTTP.Header.Get("Referer"))
	}
}
