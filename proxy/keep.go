package proxy

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"hopcache/internal/store"
	"hopcache/proxy/httpcache"
)

// deliver answers x with r, through the store if r may be kept.
func (p *Proxy) deliver(x *exchange, r *reply) (*http.Response, error) {
	admitted := r.walk.accept(r)
	s := p.streamOf(x, r)
	if s == nil {
		return p.relay(x, r, nil), nil
	}
	meta := p.describe(x, r.StatusCode, r.Header, r)
	if meta != nil {
		x.status.stale, x.status.ttl = r.fromCache() && meta.Age >= meta.Lifetime, meta.Lifetime-meta.Age
		meta.Size = s.size
		if !admitted && !p.cfg.Store.Pinned(x.id) {
			meta, x.refusal = nil, "peer.scheme leaves it to other nodes"
		}
	} else {
		p.supersede(x, r)
	}
	if meta == nil || meta.Age >= meta.Lifetime {
		p.unshared.Add(x.id, struct{}{})
	} else {
		p.unshared.Remove(x.id)
	}
	if meta == nil {
		return p.relay(x, r, s), nil
	}
	c, anchor, err := p.store(x, meta, s, r)
	if err != nil {
		x.refusal = "the disk is full or cannot be written"
		if errors.Is(err, store.ErrTooLarge) {
			x.refusal = "it does not fit in cache.max_size"
		}
		p.unshared.Add(x.id, struct{}{})
		return p.relay(x, r, s), nil
	}
	defer anchor.leave()
	x.status.stored = true
	header := r.Header
	if r.StatusCode == http.StatusPartialContent {
		header.Del("Content-Range")
	}
	return p.respond(x, c, header, true)
}

// describe returns what to store of a response to x, or nil with the reason in x.
func (p *Proxy) describe(x *exchange, status int, header http.Header, r *reply) *store.Meta {
	pinned := p.cfg.Store.Pinned(x.id)
	// What a peer's cache holds has passed these tests already, and may be a
	// redirect that only a crawler would keep.
	if x.refusal = httpcache.Refusal(x.req, status, header, x.crawler || r.fromCache()); x.refusal != "" {
		return nil
	}
	lifetime, explicit := httpcache.Lifetime(status, header)
	if !explicit && status < http.StatusBadRequest && !httpcache.IsRedirect(status) {
		lifetime = max(lifetime, x.rule.MinTTL)
	}
	if status >= http.StatusBadRequest && (lifetime == 0 || pinned) {
		x.refusal = "the site answered " + strconv.Itoa(status)
		return nil
	}
	if pinned && p.looksLikePortal(x, status, header) {
		x.refusal = "the answer looks like a login portal's, so the pinned copy stays"
		return nil
	}
	meta := &store.Meta{
		URL: x.url, Variant: r.variant, Status: status, Header: httpcache.StoredHeader(status, header),
		Age: r.age(), Lifetime: lifetime, Share: !x.rule.NeverShare,
		Offline: status < http.StatusBadRequest && (x.rule.Offline || httpcache.ParseDirectives(header).AllowStale()),
		Source:  r.from.Node, Hops: r.from.Hops,
	}
	if meta.Variant == "" {
		meta.Variant = httpcache.Variant(x.req.Header, header)
	}
	if status == http.StatusPartialContent {
		meta.Status = http.StatusOK
	}
	if when, ok := p.changed.Peek(x.id); ok && when.After(r.sent) && x.safe() {
		meta.Lifetime = 0 // it was modified while this reply was under way
	}
	return meta
}

// looksLikePortal reports whether a response would replace a good copy by a
// temporary redirect to another host, or by a page where there was none.
// Without uplink.probe_url, that is all there is to go by.
func (p *Proxy) looksLikePortal(x *exchange, status int, header http.Header) bool {
	to, err := x.req.URL.Parse(header.Get("Location"))
	away := httpcache.IsRedirect(status) && status != http.StatusMovedPermanently && status != http.StatusPermanentRedirect &&
		err == nil && !strings.EqualFold(to.Hostname(), x.host)
	page := status == http.StatusOK && httpcache.IsHTML(header)
	return !x.secure && slices.ContainsFunc(p.cfg.Store.Lookup(x.id), func(e *store.Entry) bool {
		old := e.Meta()
		return e.Complete() && old.Status == http.StatusOK && (away || page && !httpcache.IsHTML(old.Header))
	})
}

// supersede drops our copies when the origin has replaced them with something
// that is not kept. A personal reply, a redirect or a server's error says
// nothing about them, and a pinned copy waits for a better one.
func (p *Proxy) supersede(x *exchange, r *reply) {
	h := x.req.Header
	gone := r.StatusCode == http.StatusNotFound || r.StatusCode == http.StatusGone
	if (gone || r.StatusCode == http.StatusOK && r.Header["Set-Cookie"] == nil) &&
		h["Cookie"] == nil && h["Authorization"] == nil && !p.cfg.Store.Pinned(x.id) {
		for _, c := range p.copies(x) {
			c.entry.Remove()
		}
	}
}

// store starts writing s to an entry. The download lives on at least until the
// anchor leaves it.
func (p *Proxy) store(x *exchange, meta *store.Meta, s *stream, r *reply) (c *held, anchor *reader, err error) {
	partial := r.StatusCode == http.StatusPartialContent
	entry := p.sameBytes(x.id, meta, partial)
	if entry == nil && !partial && meta.Size > 0 && !p.cfg.Store.Fits(meta.Size) {
		err = store.ErrTooLarge // nobody has asked for a part of it
	} else if entry == nil {
		entry, err = p.cfg.Store.Create(*meta)
	} else if meta.Lifetime-meta.Age > p.hold(entry).TTL() {
		err = entry.Update(*meta)
	}
	if err != nil {
		return nil, nil, err
	}
	c = p.hold(entry)
	c.match = x.match(r, meta.Variant)
	if partial || c.match == httpcache.Unsuited {
		c.match = httpcache.Verbatim
	}
	if anchor, err = p.newReader(x, c, httpcache.Span{Start: s.start, End: s.end}); err != nil {
		return nil, nil, err
	}
	if err = anchor.feed(s); err != nil {
		anchor.leave()
		return nil, nil, err
	}
	return c, anchor, nil
}

// sameBytes finds the entry that a response adds to: ranges are joined only
// under one strong validator. A whole response replaces a whole entry.
func (p *Proxy) sameBytes(id store.ID, meta *store.Meta, partial bool) *store.Entry {
	validator := httpcache.StrongValidator(meta.Header)
	if validator == "" || meta.Size < 0 || meta.Status != http.StatusOK {
		return nil
	}
	for _, e := range p.cfg.Store.Lookup(id) {
		m := e.Meta()
		if (partial || !e.Complete()) && m.Status == meta.Status && m.Variant == meta.Variant && m.Size == meta.Size &&
			httpcache.StrongValidator(m.Header) == validator {
			return e
		}
	}
	return nil
}

// freshen gives old a new header and age, and reports whether that is stored.
func (p *Proxy) freshen(x *exchange, old *held, header http.Header, r *reply) (*held, bool) {
	meta := p.describe(x, old.meta.Status, header, r)
	if meta == nil {
		return old, false
	}
	meta.Size = old.meta.Size
	if meta.Variant = old.meta.Variant; !sameVary(old.meta.Header, header) {
		// The copy was chosen under other terms: it may serve x, but nobody else.
		return old, false
	}
	if err := old.entry.Update(*meta); err != nil {
		return old, true
	}
	c := p.hold(old.entry)
	c.match = old.match
	if c.TTL() > 0 {
		p.unshared.Remove(x.id)
	} else {
		p.unshared.Add(x.id, struct{}{})
	}
	p.Stored(x.id)
	return c, true
}

func sameVary(a, b http.Header) bool {
	return httpcache.FieldDigest(nil, a["Vary"]) == httpcache.FieldDigest(nil, b["Vary"]) &&
		httpcache.HasToken(a["Vary"], "Accept-Language") == httpcache.HasToken(b["Vary"], "Accept-Language")
}

// age is the reply's age now.
func (r *reply) age() time.Duration { return r.initialAge + time.Since(r.received) }
