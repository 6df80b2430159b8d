package cache

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"hopcache/internal/deeplink"
	"hopcache/internal/web"
	"hopcache/proxy/internal/exchange"
)

// A pin promises that its pages open offline, and a network that drops packets
// is as offline as one that refuses them. So a request waits only originPatience
// for its origin before a pinned copy is looked for.
const (
	originPatience = 1500 * time.Millisecond
	// For pageLoad after a host has outlasted our patience, the files of the
	// same page do not wait for it at all. For silenceMemory they wait only
	// silentPatience, which is enough to notice that the host is back.
	pageLoad       = 2 * time.Second
	silenceMemory  = time.Minute
	silentPatience = 300 * time.Millisecond
)

// patience is how long to wait for a host that was last found silent at the given time.
func patience(silent time.Time) time.Duration {
	switch since := time.Since(silent); {
	case since > silenceMemory:
		return originPatience
	case since > pageLoad:
		return silentPatience
	}
	return 0
}

// rescue is an answer from a pin.
type rescue struct {
	*http.Response
	result exchange.Result
}

func (r *rescue) discard() {
	if r != nil {
		_ = r.Body.Close()
	}
}

// forwardOrRescue forwards the request, and answers from a pin if that fails or
// takes too long. The pin may be this node's or a neighbour's.
func (t *transaction) forwardOrRescue() (*http.Response, error) {
	req := t.req
	if req.FromPeer() || req.Crawler || req.Directives.OnlyIfCached {
		return t.forward()
	}
	ctx, abandon := context.WithCancel(req.Context())
	t.req = req.Detach(ctx)
	t.req.Interim = req.Interim

	var decided atomic.Bool
	silent, _ := t.Ladder.Silent.Peek(req.Host)
	early, wait := make(chan *rescue, 1), patience(silent)
	timer := time.AfterFunc(wait, func() {
		t.node.Go(func() {
			urls := []string{req.URL}
			// A page that was last made for its client alone is no route of an app, and may just be slow.
			if !t.unshared.Contains(req.ID) || len(t.store.Lookup(req.ID)) > 0 {
				urls = append(urls, appPages(req)...)
			}
			if pinned := t.firstPinned(req, urls); pinned != nil && decided.CompareAndSwap(false, true) {
				early <- pinned
				abandon()
			} else {
				pinned.discard()
			}
		})
	})
	resp, err := t.forward()
	timer.Stop()

	var pinned *rescue
	if !decided.CompareAndSwap(false, true) {
		if pinned = <-early; wait > 0 {
			t.Ladder.Silent.Add(req.Host, time.Now())
		}
		t.refreshBehind(t.fallback(t.copies())) // A slow origin's edits show at the next visit.
	} else if ctx.Err() == nil && t.failed(resp, err) {
		urls := appPages(req)
		if req.Directives.NoCache { // Otherwise the ladder has already looked for stale copies.
			urls = append([]string{req.URL}, urls...)
		}
		pinned = t.firstPinned(req, urls)
	}
	if pinned == nil {
		return resp, err
	}
	if resp != nil {
		_ = resp.Body.Close()
	}
	t.Result = pinned.result
	return pinned.Response, nil
}

// failed reports whether an answer says that the origin cannot be had.
func (t *transaction) failed(resp *http.Response, err error) bool {
	if err != nil {
		return isGatewayError(exchange.Failure(t.req.Host, err).Status)
	}
	return t.Stored == nil && isGatewayError(resp.StatusCode)
}

// appPages lists where the page of a single-page app that req leads into may be kept.
func appPages(req *exchange.Request) []string {
	if !web.OpensPage(req.HTTP.Header) {
		return nil
	}
	return deeplink.Candidates(req.HTTP.URL)
}

// firstPinned answers req from the first of urls that is pinned, or returns nil.
// All are looked for at once, since each that is not costs a wait for the neighbours.
func (c *Cache) firstPinned(req *exchange.Request, urls []string) *rescue {
	settled := make(chan struct{})
	defer close(settled)
	var searches []chan *rescue
	for _, rawURL := range urls {
		found := make(chan *rescue)
		search := func() {
			pinned := c.pinnedCopy(req, rawURL, nil)
			select {
			case found <- pinned:
			case <-settled:
				pinned.discard()
			}
		}
		if c.node.Go(search) {
			searches = append(searches, found)
		}
	}
	for _, found := range searches {
		if pinned := <-found; pinned != nil {
			return pinned
		}
	}
	return nil
}

// pinnedCopy answers asked with a pinned copy of a URL, of any age, or returns nil.
// If from is not nil, only that pin will do.
func (c *Cache) pinnedCopy(asked *exchange.Request, rawURL string, from *exchange.Pin) *rescue {
	in := asked.HTTP.Clone(asked.Context())
	if rawURL != asked.URL {
		in.Header = asked.Unconditional()
		in.URL, _ = web.ParseURL(rawURL) // It was made from one that parsed.
	}
	in.Header.Del("Cache-Control")
	in.Header.Del("Pragma")
	req, err := c.node.NewRequest(in, asked.Caller)
	if err != nil {
		return nil
	}
	req.PinnedOnly, req.Pin = true, from
	t := c.begin(req)
	copies := t.copies()
	old := t.fallback(copies)
	resp, err := t.giveUp(old, exchange.ErrNoCopy) //nolint:bodyclose // The caller closes it.
	if err != nil && from != nil && from.Node == 0 {
		return nil
	} else if err != nil {
		t.Status.Forward = t.whyForward(copies)
		if resp, err = t.miss(old, nil); err != nil { //nolint:bodyclose // The caller closes it.
			return nil
		}
	}
	return &rescue{resp, t.Result}
}
