// Package proxy is the browser's side of hopcache: an HTTP forward proxy that
// answers from its own cache, else by the ladder that package peer offers.
//
// This package only wires together the phases that a request goes through. Each
// imports only those below it:
//
//	internal/server    connections, goproxy, CONNECT, interception, fronts, error pages
//	internal/cache     reuse, revalidate, fall back or forward
//	internal/upstream  the ladder: the next source, and resuming from another
//	internal/fill      one download written to the store and read by many
//	internal/exchange  the request, and its result
package proxy

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/rs/zerolog"

	"hopcache/internal/activity"
	"hopcache/internal/ca"
	"hopcache/internal/coding"
	"hopcache/internal/edition"
	"hopcache/internal/store"
	"hopcache/internal/uplink"
	"hopcache/peer"
	"hopcache/proxy/httpcache"
	"hopcache/proxy/internal/cache"
	"hopcache/proxy/internal/exchange"
	"hopcache/proxy/internal/server"
)

// Config is what a Proxy is made from. Store, Network and Uplink are required,
// and stay the caller's to close, after Shutdown.
type Config struct {
	Name     string
	Store    *store.Store
	Network  *peer.Network
	Uplink   *uplink.Uplink
	CA       *ca.CA           // A nil CA intercepts nothing.
	Roots    *x509.CertPool   // These verify origins reached through a base station. Nil means the system's.
	Editions *edition.Manager // These answer for published guides. It may be nil.
	Recorder *activity.Recorder
	Log      zerolog.Logger

	// OnLoaded, if set, is told of each stored, shareable file that a page on
	// this device loads, and of the request's Referer. It must not block.
	OnLoaded func(url, referer string)

	Rules    []Rule
	MaxStale time.Duration // A copy may serve as the last resort for this long past its lifetime.
	Open     bool          // The peers are strangers, who see no URL and no HTTPS object.

	Allow          []netip.Prefix // These other devices may use the proxy.
	Password       string         // Those devices are asked for it, if it is set.
	MaxConnections int            // It bounds all clients' connections, and is 1024 by default.
}

// Rule is an operator's exception for the URLs that match a pattern. No rule
// makes a private reply shareable.
type Rule struct {
	// Match is a URL in which * stands for any text. It may leave out the
	// scheme, and the path for a whole host. A * in the host stays in the host.
	Match       string
	MinTTL      time.Duration // This is the least lifetime of a reply that states none.
	IgnoreQuery []string      // These parameters do not change the reply. A * matches as in Match.
	Bypass      bool          // No cache stores or answers it.
	NeverShare  bool          // Only this device's own cache does.
	Offline     bool          // As the last resort, it is served even if it asks to be revalidated.
}

// host is embedded under this name so that Proxy has its methods but no exported field.
type host = peer.Host

// Proxy serves clients on listeners, and peers as a [peer.Host].
type Proxy struct {
	host
	node   *exchange.Node
	cache  *cache.Cache
	server *server.Server
}

// New makes a Proxy. It serves nobody until Serve or ServeFront is called.
func New(cfg Config) (*Proxy, error) {
	if cfg.Store == nil || cfg.Network == nil || cfg.Uplink == nil {
		return nil, errors.New("proxy: Store, Network and Uplink are required")
	}
	p := &Proxy{node: exchange.NewNode(cfg.Open)}
	p.Reconfigure(cfg)
	p.cache = cache.New(p.node, cfg.Store, cfg.Network, cfg.Recorder)
	p.cache.Editions = cfg.Editions
	p.host, p.server = p.cache, server.New(p.node, p.cache, cfg.Recorder, cfg.Log)
	return p, nil
}

// Reconfigure applies cfg to a running Proxy in one step, and cuts no connection.
// Store, Network, Editions, Recorder, Log and Open stay as they were given to New. Other
// devices that Allow no longer lists are refused from their next connection on.
func (p *Proxy) Reconfigure(cfg Config) {
	s := &exchange.Settings{
		Name: cfg.Name, Uplink: cfg.Uplink, CA: cfg.CA, Roots: cfg.Roots, OnLoaded: cfg.OnLoaded, MaxStale: cfg.MaxStale,
		Allow: cfg.Allow, Password: cfg.Password, MaxConnections: cmp.Or(max(cfg.MaxConnections, 0), 1024),
	}
	for _, rule := range cfg.Rules {
		s.Rules = append(s.Rules, exchange.Rule(rule))
	}
	p.node.Settings.Store(s)
}

// Serve answers proxy requests on l until Shutdown, and then returns nil.
// Ordinary requests for the proxy's own port go to console.
func (p *Proxy) Serve(l net.Listener, console http.Handler) error { return p.server.Serve(l, console) }

// ServeFront shows origin at l, a loopback listener, until Shutdown. It is for
// apps that accept neither a proxy nor a CA. The origin's links to itself, in
// header fields and in text, are made to lead to l.
func (p *Proxy) ServeFront(l net.Listener, origin *url.URL) error {
	return p.server.ServeFront(l, origin)
}

// Shutdown stops listening and lets the requests under way finish until ctx
// ends. Then it cuts the rest, tunnels included.
func (p *Proxy) Shutdown(ctx context.Context) error {
	err := p.server.Shutdown(ctx)
	p.node.Uplink().CloseTunnels()
	p.node.Wait()
	return err
}

// Stored tells the network that the store has gained or renewed id.
func (p *Proxy) Stored(id [16]byte) { p.cache.Announce(id) }

// QueueToken proves that a request to queue rawURL came from our error page.
func (p *Proxy) QueueToken(rawURL string) string { return p.server.QueueToken(rawURL) }

// ID is the store's name for a URL, after normalising it and applying the rules.
func (p *Proxy) ID(rawURL string) ([16]byte, error) {
	t, err := p.node.ParseTarget(rawURL)
	return t.ID, err
}

// Result says how Fetch came by a response.
type Result struct {
	ID     [16]byte
	Source string // This is the detail of Cache-Status.
	Stale  bool
	Stored bool   // It is in the cache, or will be once its body has been read.
	Why    string // This is why it is not, or why a browser will not get it offline.
	// Validated says that the body is our own copy, which a 304 has just confirmed.
	Validated bool
	// Tunnelled says that it is stored, but that browsers ask for it in a tunnel that the cache cannot read.
	Tunnelled bool
}

// Fetch gets a URL for this device through the cache and the ladder, on nobody's
// session. It follows no redirect. The body comes decoded; the caller reads it
// to its end and closes it. Cache-Control: max-stale lets neighbours' older
// copies do, and max-age=0 asks the origin.
func (p *Proxy) Fetch(in *http.Request) (*http.Response, Result, error) {
	if !p.node.Begin() {
		return nil, Result{}, exchange.ErrClosing
	}
	defer p.node.End()
	if in = in.Clone(in.Context()); in.Header["Accept-Encoding"] == nil {
		in.Header.Set("Accept-Encoding", "gzip") // It is smaller on the air, and every browser takes it.
	}
	req, err := p.node.NewRequest(in, exchange.OwnDevice)
	if req.Crawler = true; err != nil {
		return nil, Result{}, err
	}
	resp, r, err := p.cache.Answer(req)
	if err != nil {
		return nil, Result{ID: req.ID}, err
	}
	if exchange.DropOwnFields(resp.Header); httpcache.Coding(resp.Header) != "" {
		coding.Decode(resp)
	}
	result := Result{
		ID: req.ID, Source: r.Status.From.Detail, Stale: r.Status.Stale, Validated: r.Status.Validated,
		Stored: r.Stored != nil && r.NotStored == "", Why: string(r.NotStored),
	}
	if req.Rule.Bypass {
		result.Why = string(exchange.Bypassed)
	} else if result.Stored && req.Secure && !p.server.HasFront(in.URL) && !p.node.Settings.Load().CA.Intercepts(req.Host) {
		result.Tunnelled, result.Why = true, "browsers tunnel past the cache to "+req.Host+": add it to https.intercept, or give it a front"
	}
	return resp, result, nil
}
