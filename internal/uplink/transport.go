package uplink

import (
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"
)

const (
	maxResponseHeader = 256 << 10
	handshakeTimeout  = 10 * time.Second
	responseTimeout   = 5 * time.Minute // long polls are normal
	idleTimeout       = 90 * time.Second
	// An unsafe request cannot be sent again if the origin closes the
	// connection under it, so it takes only one used so lately that no
	// origin's keep-alive limit is near.
	unsafeIdleTimeout = 900 * time.Millisecond
	idlePerHost       = 64
	idleInAll         = 256
)

// poolKind says which requests may share connections.
type poolKind struct {
	guarded  bool
	unsafe   bool
	toParent bool // plain HTTP in absolute form, rather than a tunnel
}

type targetKey struct{}

func (u *Uplink) newPools() map[poolKind]*http.Transport {
	pools := map[poolKind]*http.Transport{}
	for bits := range 8 {
		kind := poolKind{bits&1 != 0, bits&2 != 0, bits&4 != 0}
		if !kind.toParent || u.parent != nil {
			pools[kind] = u.newPool(kind)
		}
	}
	return pools
}

func (u *Uplink) newPool(kind poolKind) *http.Transport {
	t := &http.Transport{
		TLSClientConfig:        &tls.Config{RootCAs: u.cfg.Roots, ClientSessionCache: tls.NewLRUClientSessionCache(0)},
		TLSHandshakeTimeout:    handshakeTimeout,
		ResponseHeaderTimeout:  responseTimeout,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: maxResponseHeader,
		DisableCompression:     true,
		IdleConnTimeout:        idleTimeout,
		MaxIdleConnsPerHost:    idlePerHost,
		MaxIdleConns:           idleInAll,
		ReadBufferSize:         16 << 10,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			// The transport keeps the request's values but not its end, so a
			// dial that a client gave up on still teaches us something.
			to := ctx.Value(targetKey{}).(target)
			if kind.toParent {
				return u.dialParent(ctx, to, requestPatience)
			}
			return u.dial(ctx, to, requestPatience)
		},
	}
	if kind.unsafe {
		t.IdleConnTimeout = unsafeIdleTimeout
	}
	if kind.toParent {
		t.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: u.parent.target.String()})
	}
	return t
}

func (u *Uplink) closeIdle() {
	for _, t := range u.pools {
		t.CloseIdleConnections()
	}
}

// RoundTrip sends req as it is: it adds no field, decodes nothing, follows no
// redirect, and never sends an unsafe request twice.
func (u *Uplink) RoundTrip(req *http.Request) (*http.Response, error) {
	t, kind, err := u.plan(req)
	if err != nil {
		if req.Body != nil {
			req.Body.Close()
		}
		return nil, notSentError{err}
	}
	var used atomic.Pointer[net.Conn]
	ctx := httptrace.WithClientTrace(context.WithValue(req.Context(), targetKey{}, t), &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { used.Store(&info.Conn) },
	})
	out := req.WithContext(ctx)
	out.Header = u.outgoing(req.Header, kind)

	heard := u.heard.Load()
	resp, err := u.pools[kind].RoundTrip(out)
	switch {
	case err != nil && used.Load() == nil:
		return nil, notSentError{err}
	case errors.Is(err, errStalled) && !kind.toParent:
		return nil, u.blame(t, heard, err)
	case err != nil:
		return nil, err
	case kind.toParent:
		if err := u.parentAnswered(t, resp.StatusCode); err != nil {
			resp.Body.Close()
			return nil, notSentError{err}
		}
	case isRemote(*used.Load()):
		u.succeeded(t, addrOf((*used.Load()).RemoteAddr()))
	}
	resp.Request = req
	return resp, nil
}

// plan finds where req goes and which connections it may use.
func (u *Uplink) plan(req *http.Request) (target, poolKind, error) {
	kind := poolKind{guarded: IsGuarded(req.Context())}
	if u.cfg.Mode == modeOff {
		return target{}, kind, errOff
	}
	t, err := parseTarget(hostPort(req.URL), kind.guarded)
	if err != nil {
		return t, kind, err
	}
	switch req.Method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
	default:
		kind.unsafe = true
	}
	// Proxies drop Upgrade, so a WebSocket takes a tunnel, as in a browser.
	if u.parent.carries(t.host) && req.URL.Scheme == "http" && req.Header.Get("Upgrade") == "" {
		kind.toParent = true
		err = u.vetForParent(req.Context(), t)
	}
	return t, kind, err
}

func (u *Uplink) outgoing(in http.Header, kind poolKind) http.Header {
	h := make(http.Header, len(in)+2)
	maps.Copy(h, in)
	if _, ok := h["User-Agent"]; !ok {
		h["User-Agent"] = nil // or net/http adds its own
	}
	delete(h, "Proxy-Authorization")
	if kind.toParent && u.parent.auth != "" {
		h["Proxy-Authorization"] = []string{u.parent.auth}
	}
	if kind.unsafe {
		// net/http replays any request with one of these, but looks only for
		// the canonical spelling.
		for canonical, hidden := range replayKeys {
			if v, ok := h[canonical]; ok {
				delete(h, canonical)
				h[hidden] = v
			}
		}
	}
	return h
}

var replayKeys = map[string]string{"Idempotency-Key": "idempotency-key", "X-Idempotency-Key": "x-idempotency-key"}

func hostPort(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Host
	case u.Scheme == "https":
		return net.JoinHostPort(u.Hostname(), "443")
	}
	return net.JoinHostPort(u.Hostname(), "80")
}

func isRemote(c net.Conn) bool {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	direct, ok := c.(*conn)
	return ok && direct.remote
}
