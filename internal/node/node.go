// Package node joins the store, the network, the uplink and the proxy into one
// running node. It keeps no global state, so many nodes fit in one process.
package node

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"hopcache/energymodel"
	"hopcache/internal/activity"
	"hopcache/internal/ca"
	"hopcache/internal/config"
	"hopcache/internal/console"
	"hopcache/internal/datadir"
	"hopcache/internal/prefetch"
	"hopcache/internal/store"
	"hopcache/internal/uplink"
	"hopcache/peer"
	"hopcache/proxy"
	"hopcache/replacement"
)

// drainTime is how long requests under way may take to finish at a shutdown.
const drainTime = 3 * time.Second

// Node is a running hopcache.
type Node struct {
	cfg *config.Config
	log zerolog.Logger

	dir       *datadir.Dir
	madeKey   bool
	listener  net.Listener
	fronts    []net.Listener // in the order of cfg.Proxy.Fronts
	roots     *x509.CertPool
	authority *ca.CA // nil if no host is intercepted
	meter     *energymodel.Meter
	recorder  *activity.Recorder
	network   *peer.Network
	store     *store.Store
	uplink    *uplink.Uplink
	proxy     *proxy.Proxy
	prefetch  *prefetch.Manager
	power     power

	failed  chan error
	serving sync.WaitGroup
	closers []func() error // run last to first
	close   func() error
}

// Start returns a node that is listening. If it fails, nothing is left open.
func Start(cfg *config.Config, log zerolog.Logger) (*Node, error) {
	n := &Node{
		cfg: cfg, log: log, failed: make(chan error, 1),
		meter: energymodel.NewMeter(cfg.Energy.Model), recorder: activity.NewRecorder(),
	}
	n.close = sync.OnceValue(func() (err error) {
		for _, closer := range slices.Backward(n.closers) {
			err = errors.Join(err, closer())
		}
		n.serving.Wait()
		return err
	})
	// What is likeliest to be refused comes first, before anything is written.
	for _, step := range []func() error{
		n.listen, n.openDirectory, n.openCertificates,
		n.openNetwork, n.openStore, n.openUplink, n.openProxy, n.openPrefetch,
	} {
		if err := step(); err != nil {
			_ = n.Close()
			return nil, err
		}
	}
	n.serve()
	return n, nil
}

// Addr returns the address that the proxy listens on.
func (n *Node) Addr() net.Addr { return n.listener.Addr() }

// FirstRun reports whether this start set up the data directory or its key.
func (n *Node) FirstRun() bool { return (n.dir.New || n.madeKey) && n.dir.Unwritable == nil }

// Network returns the peers and routes that the node knows now.
func (n *Node) Network() peer.Status { return n.network.Status() }

// Failed delivers an error if a listener stops. The node must still be closed.
func (n *Node) Failed() <-chan error { return n.failed }

// Close lets requests finish for a moment, and stops everything.
func (n *Node) Close() error { return n.close() }

func (n *Node) onClose(f func() error) { n.closers = append(n.closers, f) }

func (n *Node) openDirectory() (err error) {
	if n.dir, err = datadir.Open(n.cfg.Node.DataDir); err == nil {
		n.onClose(n.dir.Close)
	}
	return err
}

func (n *Node) openCertificates() (err error) {
	if n.roots, err = Roots(n.cfg); err != nil || len(n.cfg.HTTPS.Intercept) == 0 {
		return err
	}
	if n.authority, err = OpenCA(n.cfg); err != nil {
		return err
	}
	if notice := n.authority.Notice(); notice != "" {
		n.log.Warn().Msg(notice)
	}
	return nil
}

func (n *Node) openNetwork() (err error) {
	p := n.cfg.Peer
	var key config.Key
	switch {
	case p.Open:
	case p.GroupKey != nil:
		key = *p.GroupKey
	default:
		if key, n.madeKey, err = n.dir.Key(); err != nil {
			return err
		}
		if n.madeKey && n.dir.Unwritable != nil {
			n.log.Warn().Msg("the new group key cannot be stored, so no other device can join this one; give it a key in " + config.KeyVariable)
		}
	}
	n.checkInterfaces()
	if n.network, err = peer.New(peerConfig(n.cfg, key, n.meter, n.log)); err == nil {
		n.onClose(n.network.Close)
	}
	return err
}

// checkInterfaces only warns, since an adapter may be plugged in later.
func (n *Node) checkInterfaces() {
	present, _ := net.Interfaces()
	var names []string
	for _, i := range present {
		names = append(names, i.Name)
	}
	for _, name := range n.cfg.Peer.Interfaces {
		if names != nil && !slices.Contains(names, name) {
			n.log.Warn().Str("interface", name).Strs("present", names).Msg("peer.interfaces names one that this device does not have now")
		}
	}
}

func (n *Node) openStore() error {
	rule, err := replacement.New(n.eviction(), replacement.Options{
		Env: n.network.Env(), Model: n.cfg.Energy.Model, Seed: rand.Uint64(), //nolint:gosec // it only picks samples
	})
	if err != nil {
		return err
	}
	n.store, err = store.Open(store.Options{
		Dir: n.dir.Path("cache"), MaxSize: n.cfg.Cache.MaxSize, MemorySize: n.cfg.Cache.MemorySize, Rule: rule, Log: n.log,
		// Only the proxy stores, so it exists by the time that this is called.
		OnStored:  func(id store.ID) { n.proxy.Stored(id) },
		OnEvicted: n.network.Evicted,
	})
	if err == nil {
		n.onClose(n.store.Close)
	}
	return err
}

func (n *Node) eviction() string {
	if n.cfg.Cache.Eviction == "auto" {
		return n.network.Eviction()
	}
	return n.cfg.Cache.Eviction
}

func (n *Node) openUplink() (err error) {
	u := n.cfg.Uplink
	cfg := uplink.Config{
		Mode: u.Mode, ProbeURL: u.ProbeURL, RelayAllow: u.RelayAllow, DNS: texts(u.DNS),
		Roots: n.roots, Meter: n.meter, Log: n.log, OnChange: n.network.SetBase,
	}
	if u.Parent != nil {
		cfg.Parent = u.Parent.String()
	}
	if n.uplink, err = uplink.New(cfg); err != nil {
		return err
	}
	n.onClose(n.uplink.Close)
	for _, l := range append([]net.Listener{n.listener}, n.fronts...) {
		if addr, ok := l.Addr().(*net.TCPAddr); ok {
			n.uplink.AddSelf(addr.AddrPort())
		}
	}
	return nil
}

func (n *Node) openProxy() (err error) {
	cfg := proxy.Config{
		Name: n.cfg.Node.Name, Store: n.store, Network: n.network, Uplink: n.uplink, CA: n.authority, Roots: n.roots,
		Recorder: n.recorder, Log: n.log, MaxStale: n.cfg.Cache.MaxStale, Open: n.cfg.Peer.Open,
		Allow: n.cfg.Proxy.Allow, Password: string(n.cfg.Proxy.Password), MaxConnections: n.cfg.Proxy.MaxConnections,
	}
	for _, rule := range n.cfg.Cache.Rules {
		cfg.Rules = append(cfg.Rules, proxy.Rule(rule))
	}
	if n.proxy, err = proxy.New(cfg); err != nil {
		return err
	}
	n.onClose(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), drainTime)
		defer cancel()
		if err := n.proxy.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
		return nil // a video or a tunnel was cut, which is no failure
	})
	n.watchBattery()
	return n.network.Start(n.proxy)
}

func (n *Node) openPrefetch() (err error) {
	n.prefetch, err = prefetch.New(prefetch.Config{
		Prefetch: n.cfg.Prefetch, File: n.dir.Path("prefetch.json"), Cache: crawlerCache{n.proxy, n.store},
		Guard: uplink.Guarded, WayOut: n.wayOut, Log: n.log,
	})
	if err == nil {
		n.onClose(func() error { n.prefetch.Close(); return nil })
	}
	return err
}

func (n *Node) wayOut() bool {
	return n.uplink.Up() || slices.ContainsFunc(n.network.Status().Peers, func(p peer.Peer) bool { return p.Base })
}

func (n *Node) console() http.Handler {
	cfg := console.Config{
		Name: n.cfg.Node.Name, Version: n.cfg.Version, Addr: n.Addr(),
		Scheme: n.cfg.Peer.Scheme, Eviction: n.eviction(), ZoneRadius: n.cfg.Peer.ZoneRadius, Open: n.cfg.Peer.Open,
		Allow: n.cfg.Proxy.Allow, Password: n.cfg.Proxy.Password != "", Intercept: n.cfg.HTTPS.Intercept,
		Network: n.network, Store: n.store, Uplink: n.uplink, Proxy: n.proxy, Prefetch: n.prefetch,
		Recorder: n.recorder, Meter: n.meter, Model: n.cfg.Energy.Model, Battery: n.power.read, Log: n.log,
	}
	if n.authority != nil {
		cfg.CAPEM = n.authority.PEM()
	}
	return console.New(cfg)
}

func (n *Node) serve() {
	run := func(l net.Listener, serve func() error) {
		n.serving.Go(func() {
			if err := serve(); err != nil && !errors.Is(err, net.ErrClosed) && !errors.Is(err, http.ErrServerClosed) {
				select {
				case n.failed <- fmt.Errorf("serving %s: %w", l.Addr(), err):
				default:
				}
			}
		})
	}
	handler := n.console()
	run(n.listener, func() error { return n.proxy.Serve(n.listener, handler) })
	for i, l := range n.fronts {
		origin := n.cfg.Proxy.Fronts[i].Origin
		run(l, func() error { return n.proxy.ServeFront(l, origin) })
		n.log.Info().Stringer("addr", l.Addr()).Stringer("origin", origin).Msg("front is open")
	}
	n.dir.SetAddress(n.Addr().String())
	if err := n.dir.Unwritable; err != nil {
		n.log.Warn().Err(err).Msg("the data directory cannot be written; the proxy runs on, but keeps nothing new")
	}
}
