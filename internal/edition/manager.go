// Package edition keeps whole versions of a guide on a device, and serves them.
//
// An edition is an index from requests to responses. Its bodies and the pages
// of the index are objects in the ordinary store, named by hash, and they come
// from peers by the ordinary ladder. A signed head names the index, so that no
// holder has to be trusted. docs/editions.md has the behaviour and the formats.
//
// builder.go makes an edition, update.go brings a device up to the latest and
// switches, and resolve.go and respond.go answer browsers. Bytes come in through
// transfer.go and go out to peers through lend.go.
package edition

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"hopcache/internal/charge"
	"hopcache/internal/store"
	"hopcache/peer"
)

// keptHistory is how many heads of a guide are remembered.
const keptHistory = 20

// Config is what a Manager is made from. Store, File and TempDir are required.
type Config struct {
	Store   *store.Store
	Network *peer.Network // nil for a device that has no peers
	File    string        // records the editions that are served
	TempDir string        // the Manager's own, which it empties at the start
	// Fleet identifies whose heads are offered. Editions of another fleet are dropped.
	Fleet string
	// Sign signs a head and spreads it.
	Sign func(Head) error
	// OnChange is called, one call at a time, when Guides has something new to report.
	OnChange func()
	// OnLent is told the size of each reply to a peer.
	OnLent func(bytes int64)
	Log    zerolog.Logger
}

// Manager keeps a device's editions up to date. It is safe for concurrent use.
type Manager struct {
	cfg     Config
	objects objects
	ctx     context.Context // ends with Close
	stop    context.CancelFunc
	workers sync.WaitGroup
	news    chan struct{} // asks for a call to OnChange

	served  atomic.Pointer[table]
	mirrors atomic.Pointer[[]Source]
	lending atomic.Int32  // fills being served
	losses  atomic.Uint64 // of held objects
	holders holders
	offers  offers
	clients clients

	publishing sync.Mutex // held from choosing a number until it is signed

	mu        sync.Mutex // guards the rest, and each guide; never held while fetching
	fleet     string
	guides    map[string]*guide
	charging  bool
	allowance int64
	progress  chan struct{} // closed and replaced when an attempt at an update ends
}

// edition is an index with its head, and what keeps its objects in the store.
type edition struct {
	head   Head
	index  *Index
	sample Ref // see switchEarly; only the guide's goroutine uses it

	// Guarded by Manager.mu.
	pages    holds
	held     bool // its bodies are
	wasWhole bool
}

// guide is the editions of one URL on this device. One goroutine updates it.
type guide struct {
	url     string
	wake    chan struct{} // has the update start over
	recount chan struct{} // says that the store has lost something
	misses  misses
	left    atomic.Int64 // bytes that latest still lacks

	// Guarded by Manager.mu.
	latest                  Head
	history                 []Head // newest first
	previous, current, next *edition
	spare                   int64 // what holding the bodies of previous costs
	spent                   int64 // bytes of latest that were fetched on battery
	whole                   bool  // current is, now
	state                   string
	failure                 error
	importing               *importing
	interrupt               context.CancelFunc // ends the attempt under way
}

// Open returns a Manager that serves what it served before, and renews the
// holds on that. It fetches nothing until it is offered a head, and takes the
// device to be on battery until it is told otherwise.
func Open(cfg Config) (*Manager, error) {
	if cfg.Store == nil || cfg.File == "" || cfg.TempDir == "" {
		return nil, errors.New("edition: Store, File and TempDir are required")
	}
	if cfg.OnLent == nil {
		cfg.OnLent = func(int64) {}
	}
	m := &Manager{
		cfg: cfg, objects: objects{Store: cfg.Store}, news: make(chan struct{}, 1), fleet: cfg.Fleet,
		guides: map[string]*guide{}, allowance: charge.DefaultAllowance, progress: make(chan struct{}),
	}
	m.holders.warn = func(name string) {
		cfg.Log.Warn().Str("holder", name).Msg("it sent bytes that are not the edition's; they were dropped, and others are asked first")
		m.tell()
	}
	m.SetMirrors(nil)
	_ = os.RemoveAll(cfg.TempDir) // If that fails, so will the next large body, with the reason.
	saved, err := m.readState()
	if err != nil {
		return nil, err
	}
	m.ctx, m.stop = context.WithCancel(context.Background())
	m.mu.Lock()
	defer m.mu.Unlock()
	m.restoreLocked(saved)
	m.workers.Go(m.report)
	return m, nil
}

// Close stops the updates and waits for them.
func (m *Manager) Close() {
	m.mu.Lock()
	m.stop()
	m.mu.Unlock()
	m.workers.Wait()
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (m *Manager) tell() { signal(m.news) }

func (m *Manager) report() {
	for m.cfg.OnChange != nil {
		select {
		case <-m.news:
			m.cfg.OnChange()
		case <-m.ctx.Done():
			return
		}
	}
}

// guideLocked returns the guide at a URL, which it adds if need be.
func (m *Manager) guideLocked(address string) *guide {
	g := m.guides[address]
	if g == nil {
		g = &guide{url: address, wake: make(chan struct{}, 1), recount: make(chan struct{}, 1), interrupt: func() {}}
		m.guides[address] = g
		if m.ctx.Err() == nil {
			m.workers.Go(func() { m.keepUp(g) })
		}
	}
	return g
}

// restartLocked has the update of g start over, in the light of what has changed.
func (g *guide) restartLocked() {
	g.interrupt()
	signal(g.wake)
}

// Offer makes head the guide's latest, unless one with as high a number is known.
// The caller has checked its signature.
func (m *Manager) Offer(head Head) {
	m.mu.Lock()
	defer m.mu.Unlock()
	g := m.guideLocked(head.URL)
	if head.Number > g.latest.Number {
		g.latest, g.state, g.failure, g.spent = head, Filling, nil, 0
		g.left.Store(head.Bytes)
		g.history = slices.Insert(g.history[:min(len(g.history), keptHistory-1)], 0, head)
		m.serveLocked()
		g.restartLocked()
	} else if head.Number == g.latest.Number {
		signal(g.wake) // It was restored, and nothing has been fetched since the start.
	}
}

// SetFleet says whose heads are offered from now on. A change drops every guide.
func (m *Manager) SetFleet(id string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if id == m.fleet {
		return
	}
	m.fleet = id
	for _, g := range m.guides {
		g.latest, g.history = Head{}, nil
		g.restartLocked()
		m.dropLocked(g)
	}
}

// SetCharging says whether the device is on a charger, or has no battery.
func (m *Manager) SetCharging(charging bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if charging != m.charging {
		m.charging = charging
		m.restartAllLocked()
	}
}

// SetSmallUpdate sets the largest update that comes at once on battery.
func (m *Manager) SetSmallUpdate(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if bytes != m.allowance {
		m.allowance = bytes
		m.restartAllLocked()
	}
}

// SetMirrors names the sources that are asked for what no peer has.
func (m *Manager) SetMirrors(mirrors []Source) { m.mirrors.Store(new(slices.Clone(mirrors))) }

// Reconsider works out anew what fits, as after a change to the cache's size.
func (m *Manager) Reconsider() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.restartAllLocked()
}

func (m *Manager) restartAllLocked() {
	for _, g := range m.guides {
		g.restartLocked()
	}
}

// Evicted is told when the store has lost an object, so that an edition that
// needs it is mended. It takes no lock of the Manager's, which may be nil.
func (m *Manager) Evicted(id store.ID) {
	if t := m.table(); t != nil && m.objects.Held(id) {
		m.losses.Add(1)
		for _, s := range t.all {
			signal(s.guide.recount)
		}
	}
}

// Current returns the edition of a guide that is served.
func (m *Manager) Current(guideURL string) (Head, *Index, bool) {
	address, _ := NormalURL(guideURL) // No guide has the empty URL.
	m.mu.Lock()
	defer m.mu.Unlock()
	if g := m.guides[address]; g != nil && g.current != nil {
		return g.current.head, g.current.index, true
	}
	return Head{}, nil, false
}

// History returns the heads of a guide that this node has seen, the newest first.
func (m *Manager) History(guideURL string) []Head {
	address, _ := NormalURL(guideURL) // No guide has the empty URL.
	m.mu.Lock()
	defer m.mu.Unlock()
	if g := m.guides[address]; g != nil {
		return slices.Clone(g.history)
	}
	return nil
}

// Publish signs ix as the next edition of a guide, and returns once this node
// serves it whole. Nothing is signed that this node could not pass on. A nil
// index withdraws the guide from every device.
func (m *Manager) Publish(ctx context.Context, guideURL string, ix *Index, now bool) (Head, error) {
	address, err := NormalURL(guideURL)
	if err != nil {
		return Head{}, err
	}
	head := Head{URL: address, Number: 1, Now: now}
	if ix != nil {
		head.Index, head.Files, head.Bytes = ix.Root(), ix.Len(), ix.Bytes()
		var held holds
		defer held.release(m.objects.Store)
		held.add(m.objects.Store, slices.Collect(ix.Objects())...)
		bundles, _ := m.lacking(ix)
		if err = m.fill(ctx, &supply{}, bundles, new(atomic.Int64)); err == nil {
			err = m.sync(address, ix)
		}
		if err != nil {
			return Head{}, fmt.Errorf("the edition is not whole on this node, so it was not signed: %w", err)
		}
	}

	m.publishing.Lock()
	if history := m.History(address); len(history) > 0 {
		head.Number = history[0].Number + 1
	}
	if err = ctx.Err(); err == nil && m.cfg.Sign == nil {
		err = errors.New("this node cannot sign editions")
	} else if err == nil {
		err = m.cfg.Sign(head)
	}
	if err == nil {
		m.Offer(head)
	}
	m.publishing.Unlock()
	if err != nil {
		return Head{}, err
	}
	return head, m.await(ctx, head)
}

// await returns when the update to head, or a later one, has ended well or badly.
func (m *Manager) await(ctx context.Context, head Head) error {
	for {
		m.mu.Lock()
		g, progress := m.guideLocked(head.URL), m.progress
		state, failure := g.state, g.failure
		m.mu.Unlock()
		switch state {
		case Ready:
			return nil
		case Stalled, TooSmall:
			return fmt.Errorf("edition %d is not whole on this node: %w", head.Number, failure)
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		case <-m.ctx.Done():
			return errClosed
		}
	}
}

var errClosed = errors.New("the node is shutting down")
