package cache

import (
	"io"
	"net/http"
	"time"

	"hopcache/internal/store"
	"hopcache/internal/web"
	"hopcache/proxy/httpcache"
	"hopcache/proxy/internal/exchange"
	"hopcache/proxy/internal/upstream"
)

// replayable is the most of a request body that is read ahead, so that it can
// be offered to a second base station when the first proves unreachable.
const replayable = 64 << 10

// pass forwards a request that no cache may answer.
func (t *transaction) pass() (*http.Response, error) {
	in := t.req.HTTP
	if in.Method != http.MethodGet && in.Method != http.MethodHead {
		t.Status.Forward = exchange.FwdMethod
	}
	if t.req.Directives.OnlyIfCached {
		return nil, exchange.ErrNotCached
	}
	out := upstream.Request{For: t.req, Header: in.Header}
	if in.ContentLength > 0 && in.ContentLength <= replayable && !t.req.Has("Expect") {
		out.Body = make([]byte, in.ContentLength)
		if _, err := io.ReadFull(in.Body, out.Body); err != nil {
			return nil, exchange.Refuse(http.StatusBadRequest, "the request's body ended early")
		}
	}
	attempts := t.Ladder.Start(out)
	r, err := attempts.Next()
	if err != nil {
		if t.Trail = attempts.Trail; !t.req.Safe() && attempts.Failure.MaybeSent {
			t.invalidate(nil)
		}
		attempts.Close()
		return nil, err
	}
	if !t.req.Safe() && r.StatusCode < http.StatusBadRequest {
		t.invalidate(r.Header)
	}
	t.Status.From = r.From
	if in.Method == http.MethodPost && t.describesTarget(r) {
		return t.deliver(r)
	}
	t.accept(r)
	return t.relay(r, nil), nil
}

// describesTarget reports whether the reply to a POST is what a GET would now
// bring (RFC 9110, section 9.3.3).
func (t *transaction) describesTarget(r *upstream.Response) bool {
	_, explicit := httpcache.Lifetime(r.StatusCode, r.Header)
	id, ok := t.located(r.Header["Content-Location"])
	return explicit && ok && id == t.req.ID && r.StatusCode == http.StatusOK && !t.req.Rule.Bypass &&
		(!t.req.Rule.NeverShare || t.req.Caller == exchange.OwnDevice)
}

// located resolves a field that names a URL of the request's own origin.
func (t *transaction) located(field []string) (id store.ID, ok bool) {
	if field == nil {
		return id, false
	}
	u, err := t.req.HTTP.URL.Parse(field[0])
	if err != nil || web.Origin(u) != web.Origin(t.req.HTTP.URL) {
		return id, false
	}
	target, err := exchange.NewTarget(u, t.node.Settings.Load().Rules)
	return target.ID, err == nil
}

// invalidate forgets what an unsafe request may have changed, given its reply's header or nil.
func (t *transaction) invalidate(reply http.Header) {
	ids := []store.ID{t.req.ID}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if id, ok := t.located(reply[name]); ok {
			ids = append(ids, id)
		}
	}
	for _, id := range ids {
		if t.Ladder.Changed.Add(id, time.Now()); t.store.Pinned(id) {
			t.store.Invalidate(id)
		} else {
			t.store.Remove(id)
		}
	}
}
