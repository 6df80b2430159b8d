package exchange

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"net/textproto"
	"time"

	"hopcache/internal/uplink"
	"hopcache/internal/web"
	"hopcache/proxy/httpcache"
)

// These limits on one request are well above what browsers send.
const (
	MaxHeaderBytes = 64 << 10
	MaxURLBytes    = 16 << 10
	MaxRanges      = 64
)

// Caller says on whose behalf a request runs.
type Caller uint8

// The callers.
const (
	OwnDevice Caller = iota
	Guest            // Another device uses us as its proxy.
	Relayed          // A peer uses us as its base station.
	CacheOnly        // A peer asks our cache, and nothing beyond it.
)

// Request is what was asked. Whoever makes it may fill in the optional fields.
// From then on it never changes, so any goroutine may keep it.
type Request struct {
	Target
	HTTP       *http.Request // Its URL is absolute, and it has no hop-by-hop fields.
	Caller     Caller
	Began      time.Time
	Directives httpcache.Directives
	Ranges     []httpcache.Range
	Guarded    bool // The destination was not this device's own choice.
	CORS       bool // It comes from a page of another origin, which needs the origin's consent.

	// These are optional.
	Client     netip.Addr
	Session    *uplink.Session                       // It stands for the client's connection.
	Interim    func(int, textproto.MIMEHeader) error // It passes 1xx replies on.
	Crawler    bool
	PinnedOnly bool   // Only a pinned copy will do, ours or a peer's.
	Pin        *Pin   // With PinnedOnly, it may name the one pin that will.
	Digest     string // A peer has sent this httpcache.FieldDigest in place of the fields that it withholds.
	Resuming   bool   // A peer has part of the body, and others may be reading that.
}

// NewRequest takes in r. With an error it still returns a Request, for the error page.
func (n *Node) NewRequest(r *http.Request, from Caller) (req *Request, err error) {
	req = &Request{
		HTTP: r, Caller: from, Began: time.Now(), Directives: httpcache.RequestDirectives(r.Header),
		Guarded: from != OwnDevice || uplink.IsGuarded(r.Context()),
	}
	if req.Target, err = NewTarget(r.URL, n.Settings.Load().Rules); err != nil {
		return req, Refuse(http.StatusBadRequest, err.Error())
	}
	if page := r.Header["Origin"]; page != nil {
		req.CORS = page[0] != web.Origin(r.URL)
	}
	if r.Method == http.MethodGet {
		req.Ranges = httpcache.ParseRange(r.Header.Get("Range"))
	}
	switch {
	case len(req.URL) > MaxURLBytes:
		err = Refuse(http.StatusRequestURITooLong, fmt.Sprintf("the address is longer than %d bytes", MaxURLBytes))
	case len(req.Ranges) > MaxRanges:
		err = Refuse(http.StatusRequestedRangeNotSatisfiable, fmt.Sprintf("the request has more than %d ranges", MaxRanges))
	}
	return req, err
}

// Detach copies r for work that goes on, until ctx ends, after its client has been answered.
func (r *Request) Detach(ctx context.Context) *Request {
	detached := *r
	detached.HTTP, detached.Interim = r.HTTP.WithContext(ctx), nil
	return &detached
}

// Context ends when the caller has left.
func (r *Request) Context() context.Context { return r.HTTP.Context() }

// Has reports whether the request has a header field, given in its canonical spelling.
func (r *Request) Has(field string) bool { return r.HTTP.Header[field] != nil }

// FromPeer reports whether another node asks.
func (r *Request) FromPeer() bool { return r.Caller >= Relayed }

// Cacheable reports whether a cache may answer the request.
func (r *Request) Cacheable() bool {
	return (r.HTTP.Method == http.MethodGet || r.HTTP.Method == http.MethodHead) && r.HTTP.ContentLength == 0 &&
		!r.Rule.Bypass && !r.Directives.NoStore && (!r.Rule.NeverShare || r.Caller == OwnDevice) &&
		!r.Has("Upgrade") && !r.Has("If-Match") && !r.Has("If-Unmodified-Since") && r.HTTP.Header.Get("Accept") != "text/event-stream"
}

// Safe reports whether the request may be sent twice.
func (r *Request) Safe() bool {
	switch r.HTTP.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodConnect:
		return true
	}
	return false
}

// Selects says how well a stored response with that variant and header suits the request.
func (r *Request) Selects(variant string, h http.Header) httpcache.Match {
	fields := httpcache.FieldDigest(r.HTTP.Header, h["Vary"])
	if r.Digest != "" && fields != "" {
		fields = r.Digest
	}
	return httpcache.Select(r.HTTP.Header, fields, variant, h)
}

// LacksCORS reports whether the browser would refuse a response that the origin
// might allow it. Object stores send their CORS fields, and the Vary that goes
// with them, only when they are asked with Origin.
func (r *Request) LacksCORS(h http.Header) bool {
	return r.CORS && h["Access-Control-Allow-Origin"] == nil && h[FieldCORS] == nil
}

// Withholds reports whether a response came from an address that r may not reach.
func (n *Node) Withholds(r *Request, h http.Header) bool {
	return r.Guarded && h[FieldPrivate] != nil && !n.Uplink().Permits(h[FieldPrivate][0])
}

// Unconditional returns the request's header without its conditions and range.
func (r *Request) Unconditional() http.Header {
	h := r.HTTP.Header.Clone()
	for _, name := range [...]string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"} {
		delete(h, name)
	}
	return h
}
