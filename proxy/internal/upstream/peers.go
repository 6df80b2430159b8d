package upstream

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"hopcache/internal/uplink"
	"hopcache/internal/web"
	"hopcache/peer"
	"hopcache/policy"
	"hopcache/proxy/httpcache"
	"hopcache/proxy/internal/exchange"
)

// fetchFromCache asks a peer's cache. The request holds no credentials: only the
// fields below, and a digest of any others that the copy varies on.
func (a *Attempts) fetchFromCache(ctx context.Context, r *Response) (err error) {
	req, h := a.For, http.Header{exchange.FieldSelect: {exchange.NoDigest}}
	for _, name := range [...]string{
		"Accept-Encoding", "Accept-Language", "Cache-Control", "Pragma", "Range", "If-Range", "If-None-Match", "If-Modified-Since",
	} {
		if values := a.Header[name]; values != nil {
			h[name] = values
		}
	}
	a.tellPeer(h)
	mark(h, exchange.FieldCORS, req.CORS)
	mark(h, exchange.FieldPinned, req.PinnedOnly)
	u := &url.URL{Scheme: "http", Host: exchange.Nameless, Path: "/"}
	if !req.Secure && !a.ladder.node.Open {
		if u, err = web.ParseURL(req.URL); err != nil { // The URL lets relays keep a copy.
			return exchange.ErrNoCopy
		}
	}
	for range 2 {
		out := &http.Request{Method: req.HTTP.Method, URL: u, Header: h.Clone()}
		resp, from, err := a.lookup.RoundTrip(out.WithContext(ctx))
		if err != nil {
			return err
		}
		vary := resp.Header[exchange.FieldVary]
		if vary == nil && (!req.Has("Authorization") || httpcache.ParseDirectives(resp.Header).SharedDespiteAuthorization()) {
			r.Response, r.From = resp, from
			return nil
		}
		_ = resp.Body.Close()
		personal := func(name string) bool { return httpcache.HasToken(vary, name) && req.Has(name) }
		if vary == nil || personal("Authorization") || personal("Cookie") && !r.Step.Stale {
			break
		}
		anonymous := req.HTTP.Header.Clone()
		anonymous.Del("Cookie")
		h.Set(exchange.FieldSelect, httpcache.FieldDigest(anonymous, vary))
	}
	return exchange.ErrNoCopy
}

func mark(h http.Header, field string, set bool) {
	if set {
		h.Set(field, "1")
	}
}

// tellPeer adds what other nodes' caches must know about the request.
func (a *Attempts) tellPeer(h http.Header) {
	req := a.For
	mark(h, exchange.FieldResume, a.resuming && !a.yielded)
	mark(h, exchange.FieldUnshared, req.Rule.Bypass || req.Rule.NeverShare)
	if when, ok := a.ladder.Changed.Peek(req.ID); ok && req.Safe() {
		// No copy from before the change will do. The first max-age counts.
		if since, asked := time.Since(when), req.Directives.MaxAge; !asked.Set || since < asked.Value {
			h["Cache-Control"] = append([]string{"max-age=" + strconv.Itoa(int(since/time.Second))}, h["Cache-Control"]...)
		}
	}
}

// fetchFromBase asks the origin through a base station. HTTPS goes through a
// tunnel under our own TLS, once the caches on the way have been asked by hash.
// So does a request on a signed-in connection, which no other client may get.
func (a *Attempts) fetchFromBase(ctx context.Context, r *Response) (err error) {
	out := a.outgoing(ctx)
	if !a.For.Secure && !uplink.NeedsOwnConnection(out) {
		a.tellPeer(out.Header)
		r.Response, r.From, err = a.lookup.RoundTrip(out) //nolint:bodyclose // It is closed with ctx.
		return err
	}
	if a.Cacheable {
		var failure *peer.Error
		if err := a.fetchFromCache(ctx, r); !errors.As(err, &failure) || failure.Outcome != policy.Miss {
			return err
		}
	}
	settings := a.ladder.node.Settings.Load()
	dial := func(ctx context.Context, address string) (net.Conn, any, error) { return a.lookup.Dial(ctx, address) }
	resp, route, err := settings.Uplink.Send(out, &uplink.Tunnel{Base: r.Step.Node, Roots: settings.Roots, Dial: dial}) //nolint:bodyclose // It is closed with ctx.
	if err != nil {
		failure := *exchange.Failure(a.For.Host, err)
		failure.MaybeSent = !uplink.NotSent(err)
		return &failure
	}
	r.Response, r.From, r.tunnelled = resp, route.Label.(peer.Served), true
	return nil
}
