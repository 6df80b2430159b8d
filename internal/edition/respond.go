package edition

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"

	"hopcache/internal/coding"
	"hopcache/internal/store"
	"hopcache/internal/web"
	"hopcache/peer"
	"hopcache/proxy/httpcache"
)

// Reply is an entry as browsers get it. Only Memo may be changed.
type Reply struct {
	Status int
	Header http.Header // without Date and Content-Length
	Body   Ref
	ID     store.ID // of the body
	// Memo is for the proxy, to keep what it derives from the rest.
	Memo atomic.Value

	coding string
	isPage bool
}

// replyFor returns the row's reply as a part of the guide at that origin.
func (r *row) replyFor(guideOrigin string) *Reply {
	if reply := r.reply.Load(); reply != nil {
		return reply
	}
	h := r.Header.Clone()
	reply := &Reply{Status: r.Status, Header: h, Body: r.Body, ID: r.Body.ID(), coding: httpcache.Coding(h), isPage: httpcache.IsHTML(h)}

	// The browser must ask each time, since only we know which edition its page
	// belongs to. Going back in history skips that check. A secure origin has its
	// cache cleared at a move, but any other can only be kept from storing code.
	h.Set("Cache-Control", "no-cache")
	if strings.HasPrefix(r.URL, "http:") && isCode(h.Get("Content-Type")) {
		h.Set("Cache-Control", "no-store")
	}
	if r.Status == http.StatusOK {
		h.Set("Etag", `"`+base64.RawURLEncoding.EncodeToString(r.Body.Hash[:18])+`"`)
		h.Set("Accept-Ranges", "bytes")
	}
	if reply.coding != "" {
		h.Set("Vary", "Accept-Encoding")
	}
	// Many servers name the allowed origin only when asked, and a crawl does not ask.
	// What an edition holds was public, so the guide's own pages may read it.
	if web.Site(r.URL) != guideOrigin && h["Access-Control-Allow-Origin"] == nil {
		h.Set("Access-Control-Allow-Origin", guideOrigin)
		h.Set("Access-Control-Allow-Credentials", "true")
	}
	r.reply.CompareAndSwap(nil, reply)
	return r.reply.Load()
}

func isCode(contentType string) bool {
	kind := strings.ToLower(contentType)
	for _, mark := range [...]string{"html", "script", "css", "json", "wasm"} {
		if strings.Contains(kind, mark) {
			return true
		}
	}
	return false
}

// suits reports whether a client can take the body in its stored coding.
func (r *Reply) suits(request http.Header) bool {
	return r.coding == "" || httpcache.Select(request, "", "///"+r.coding, nil) != httpcache.Decoded
}

// Stored returns the store's entry for the reply's body, or nil unless it is all there.
func (m *Manager) Stored(r *Reply) *store.Entry {
	if e := m.objects.entry(r.ID); e != nil && e.Complete() {
		return e
	}
	return nil
}

// Respond builds the response that Resolve has found. from is who sent the
// first bytes, and is the zero value if they were stored here. The error is
// ErrUnavailable, or that of the request's context.
func (m *Manager) Respond(req *http.Request, a Answer) (resp *http.Response, from peer.Served, err error) {
	reply := a.Reply
	if isPreflight(req) {
		return preflight(req, reply), from, nil
	}
	h, size, decode := reply.Header.Clone(), reply.Body.Size, !reply.suits(req.Header)
	resp = &http.Response{StatusCode: reply.Status, ProtoMajor: 1, ProtoMinor: 1, Header: h, Body: http.NoBody, ContentLength: size, Request: req}
	span, conditional := httpcache.Span{End: size}, reply.Status == http.StatusOK && req.Method != http.MethodPost
	switch ranges := httpcache.ParseRange(req.Header.Get("Range")); {
	case !conditional:
	case req.Header["If-Match"] != nil && !httpcache.NotModified(http.Header{"If-None-Match": req.Header["If-Match"]}, h):
		resp.StatusCode, resp.ContentLength, resp.Header, decode = http.StatusPreconditionFailed, 0, http.Header{}, false
	case req.Header["If-None-Match"] != nil && httpcache.NotModified(req.Header, h):
		resp.StatusCode, resp.ContentLength = http.StatusNotModified, -1
	case req.Method != http.MethodGet || ranges == nil || decode || !httpcache.RangeApplies(req.Header, h):
	default:
		// Several ranges get the whole body, as RFC 9110 allows.
		if spans := httpcache.Resolve(ranges, size); len(spans) == 1 {
			span = spans[0]
			resp.StatusCode, resp.ContentLength = http.StatusPartialContent, span.End-span.Start
			h.Set("Content-Range", span.ContentRange(size))
		} else if spans == nil {
			resp.StatusCode, resp.ContentLength = http.StatusRequestedRangeNotSatisfiable, 0
			resp.Header = http.Header{"Content-Range": {fmt.Sprintf("bytes */%d", size)}}
		}
	}
	if span.Start == 0 && size > 0 {
		m.objects.Touch(reply.ID)
	}
	if resp.ContentLength > 0 && req.Method != http.MethodHead {
		body := m.newReader(req.Context(), reply.Body, span.Start, span.End)
		if err := body.prime(); err != nil {
			return nil, from, err
		}
		resp.Body, from = body, body.from
	}
	if resp.ContentLength >= 0 && resp.StatusCode != http.StatusNoContent {
		resp.Header.Set("Content-Length", strconv.FormatInt(resp.ContentLength, 10))
	}
	if decode {
		coding.Decode(resp)
	}
	if a.moved {
		resp.Header.Set("Clear-Site-Data", `"cache"`)
		m.clients.told(a.client)
	}
	return resp, from, nil
}

// preflight allows a cross-origin request to whoever may read its reply.
func preflight(req *http.Request, reply *Reply) *http.Response {
	h := http.Header{"Cache-Control": {"no-store"}}
	for name, values := range map[string][]string{
		"Access-Control-Allow-Origin":      reply.Header["Access-Control-Allow-Origin"],
		"Access-Control-Allow-Credentials": reply.Header["Access-Control-Allow-Credentials"],
		"Access-Control-Allow-Headers":     req.Header["Access-Control-Request-Headers"],
		"Access-Control-Allow-Methods":     {"GET, HEAD, POST"},
	} {
		if values != nil {
			h[name] = []string{strings.Join(values, ", ")}
		}
	}
	return &http.Response{StatusCode: http.StatusNoContent, ProtoMajor: 1, ProtoMinor: 1, Header: h, Body: http.NoBody, Request: req}
}

// Preview answers a request from a draft, as a device would once that was its
// edition of the guide. It returns nil if the draft does not answer it.
func (m *Manager) Preview(req *http.Request, guideURL string, ix *Index) *http.Response {
	guideURL, err1 := NormalURL(guideURL)
	address, err2 := NormalURL(req.URL.Scheme + "://" + req.URL.Host + req.URL.RequestURI())
	if err1 != nil || err2 != nil {
		return nil
	}
	draft := newServing(&guide{url: guideURL}, &edition{index: ix}, nil)
	defer m.clients.forget(draft.guide)
	a, ok := m.resolve([]*serving{draft}, req, address, netip.Addr{})
	if !ok {
		return nil
	}
	a.moved = false                 // The browser that checks a draft starts with an empty cache.
	resp, _, _ := m.Respond(req, a) // A body that cannot be had is not in the draft.
	return resp
}

// PreviewEntry answers a request with one entry of a draft, whatever its URL.
// It returns nil if the body cannot be had.
func (m *Manager) PreviewEntry(req *http.Request, guideURL string, e Entry) *http.Response {
	guideURL, _ = NormalURL(guideURL) // The draft's Builder has checked it.
	resp, _, _ := m.Respond(req, Answer{Reply: (&row{Entry: e}).replyFor(web.Site(guideURL))})
	return resp
}
