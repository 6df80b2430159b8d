package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"hopcache/peer/wire"
	"hopcache/peer/zone"
	"hopcache/replacement"
)

// Never is the Deadline of a node with nothing to do.
const Never = time.Duration(1<<63 - 1)

// Node is one device's side of the protocol.
type Node struct {
	cfg    Config
	cache  Cache
	zone   *zone.Router
	scheme scheme
	rng    *rand.Rand
	now    time.Duration // of the event in hand

	battery  float64
	serving  bool
	mains    bool
	position *wire.Position

	actions, drained []Action
	room             int // left in the last datagram

	lastID  LookupID
	lookups map[LookupID]*lookup
	byKey   map[Key][]*lookup  // the cacheable ones, oldest first
	bySeq   map[uint16]*lookup // by the questions that they have asked
	waiting []*lookup          // those with a timer, oldest first

	clock     roundTrips
	profiles  *simplelru.LRU[wire.NodeID, *profile]
	askers    *simplelru.LRU[wire.NodeID, *bucket]
	seekAfter time.Duration // no Seek for a base station before this
	seekPause time.Duration
	nextSeek  time.Duration // until then, lookups share the last Seek

	drops                     map[string]uint64
	redirects, redirectMisses uint64
}

// New makes a node. It does not call cache before the first event; its first Deadline is at once.
func New(cfg Config, cache Cache) (*Node, error) {
	cfg.Range, cfg.HopTime = cmp.Or(cfg.Range, 250), cmp.Or(cfg.HopTime, 10*time.Millisecond)
	entry, err := cfg.check()
	if err != nil {
		return nil, err
	}
	n := &Node{
		cfg: cfg, cache: cache, rng: rand.New(rand.NewPCG(uint64(cfg.ID), cfg.Seed)), battery: 1, serving: true,
		lookups: map[LookupID]*lookup{}, byKey: map[Key][]*lookup{}, bySeq: map[uint16]*lookup{},
		clock:    roundTrips{floor: cfg.HopTime},
		profiles: newTable[wire.NodeID, *profile](maxProfiles), askers: newTable[wire.NodeID, *bucket](maxProfiles),
		drops: map[string]uint64{},
	}
	n.zone = zone.New(zone.Config{ID: cfg.ID, Name: cfg.Name, Radius: cfg.Radius, Seed: cfg.Seed, Phase: cfg.Phase, Send: n.send, Drop: n.drop})
	n.scheme = entry.make(plain{n})
	return n, nil
}

// check fills in the scheme and radius if they are missing, and finds the scheme.
func (cfg *Config) check() (schemeEntry, error) {
	cfg.Scheme, cfg.Radius = cmp.Or(cfg.Scheme, schemes[0].name), cmp.Or(cfg.Radius, 2)
	entry, err := findScheme(cfg.Scheme)
	switch {
	case err != nil:
	case cfg.ID == 0:
		err = errors.New("a node's id must not be zero")
	case cfg.Radius < 1 || cfg.Radius > wire.MaxHops:
		err = fmt.Errorf("zone radius %d is not from 1 to %d", cfg.Radius, wire.MaxHops)
	}
	return entry, err
}

// Reconfigure changes those three fields of the node's Config. Lookups that are
// under way finish the plan that they began with. After an error nothing has changed.
func (n *Node) Reconfigure(now time.Duration, scheme string, radius int, cacheSize int64) error {
	cfg := n.cfg
	cfg.Scheme, cfg.Radius, cfg.CacheSize = scheme, radius, cacheSize
	entry, err := cfg.check()
	if err != nil {
		return err
	}
	old := n.cfg
	if n.now, n.cfg = now, cfg; cfg.Scheme != old.Scheme {
		n.scheme = entry.make(plain{n})
		n.zone.Hurry(now)
	}
	n.zone.SetRadius(now, cfg.Radius)
	return nil
}

func newTable[K comparable, V any](size int) *simplelru.LRU[K, V] {
	t, _ := simplelru.NewLRU[K, V](size, nil) // fails only for a size below 1
	return t
}

func (n *Node) drop(reason string) { n.drops[reason]++ }

func (n *Node) send(to wire.NodeID, m wire.Message) { n.sendWithin(to, m, 0) }

// sendWithin queues a message, in the last datagram if that goes the same way and has room.
func (n *Node) sendWithin(to wire.NodeID, m wire.Message, reach float64) {
	size := wire.Size(m) - wire.Size()
	if len(n.actions) > 0 {
		last := &n.actions[len(n.actions)-1]
		if last.Kind == Send && last.To == to && last.Reach == reach && size <= n.room {
			last.Messages, n.room = append(last.Messages, m), n.room-size
			return
		}
	}
	n.room = wire.MaxDatagram - wire.Size() - size
	n.actions = append(n.actions, Action{Kind: Send, To: to, Messages: append(make([]wire.Message, 0, 3), m), Reach: reach})
}

func (n *Node) demand(key Key) { n.actions = append(n.actions, Action{Kind: Demand, Key: key}) }

// Receive takes each message of a datagram, in order. It never changes m.
func (n *Node) Receive(now time.Duration, from wire.NodeID, m wire.Message) {
	n.now = now
	if !n.zone.Receive(now, from, m) {
		return
	}
	switch m := m.(type) {
	case *wire.Hello, *wire.Links, *wire.Found:
		n.wakeSeekers()
	case *wire.Seek:
		n.receiveSeek(from, m)
	case *wire.Query:
		n.receiveQuery(from, m)
	case *wire.Ask:
		n.receiveAsk(from, m)
	case *wire.Hit:
		n.scheme.receive(from, m)
		n.receiveHit(from, m)
	default:
		n.scheme.receive(from, m)
	}
}

// Tick does what is due. Calling it early is harmless.
func (n *Node) Tick(now time.Duration) {
	n.now = now
	if n.zone.Tick(now) {
		n.scheme.hello()
	}
	n.wake(func(l *lookup) bool {
		if l.deadline <= now && l.unanswered != nil {
			l.unanswered()
		}
		return l.deadline <= now
	})
}

// Deadline is when Tick is next needed. It is cheap, and may be in the past.
func (n *Node) Deadline() time.Duration {
	next := n.zone.Deadline()
	for _, l := range n.waiting {
		next = min(next, l.deadline)
	}
	return next
}

// Drain returns the pending actions. They are valid until the next Drain, and
// the driver may call the node while it goes through them.
func (n *Node) Drain() []Action {
	clear(n.drained)
	n.actions, n.drained = n.drained[:0], n.actions
	return n.drained
}

// Met says that a node has come into range. Unlike Greet, it lets an idle node sleep on.
func (n *Node) Met(now time.Duration) {
	n.now, n.seekAfter = now, 0
	n.zone.Met(now)
}

// Greet sends a hello at once and asks for answers, as when an interface has come up.
func (n *Node) Greet(now time.Duration) {
	n.now, n.seekAfter = now, 0
	n.zone.Greet(now)
}

// SetBase says whether this node offers its uplink to others.
func (n *Node) SetBase(now time.Duration, base bool) { n.zone.SetBase(now, base) }

// Reindex says that the cache's keys have all changed, as they do with the
// group key. What the node lists for its neighbours is made anew.
func (n *Node) Reindex(now time.Duration) {
	n.now = now
	if s, ok := n.scheme.(*adaptive); ok {
		s.digests.reset()
		s.sightings.Purge()
	}
	n.zone.Greet(now) // Every link is new too, so this is no time to rest.
}

// SetMains says whether the node is on a charger or has no battery. Scheme
// adaptive asks such holders first.
func (n *Node) SetMains(now time.Duration, mains bool) {
	n.mains = mains
	n.zone.SetMains(now, mains)
}

// SetBattery gives the share left, and whether the node still serves and relays.
func (n *Node) SetBattery(now time.Duration, level float64, serving bool) {
	n.battery, n.serving = min(max(level, 0), 1), serving
	n.zone.SetBattery(now, n.percent(), serving)
}

func (n *Node) percent() uint8 { return uint8(math.Round(100 * n.battery)) }

// SetPosition gives the node's place in metres, which ccn uses.
func (n *Node) SetPosition(x, y float64) {
	decimetres := func(v float64) int32 { return int32(min(max(10*v, -math.MaxInt32), math.MaxInt32)) }
	n.position = &wire.Position{X: decimetres(x), Y: decimetres(y)}
}

// ForgetPosition undoes SetPosition.
func (n *Node) ForgetPosition() { n.position = nil }

// LinkFailed says that a neighbour itself did not answer. Call it before Report or Reroute.
func (n *Node) LinkFailed(now time.Duration, neighbour wire.NodeID) {
	n.zone.LinkFailed(now, neighbour)
}

// Stored says that the cache has gained or refreshed a shareable object.
func (n *Node) Stored(now time.Duration, key Key, h Holding) {
	n.now = now
	n.scheme.stored(key, h)
}

// Evicted says that the cache has lost an object.
func (n *Node) Evicted(now time.Duration, key Key) {
	n.now = now
	n.scheme.evicted(key)
}

// Detail classes a reply for Cache-Status: zone, peer or base.
func (n *Node) Detail(r wire.Reply) string {
	switch {
	case !r.Cached:
		return "base"
	case r.Hops() <= n.cfg.Radius:
		return "zone"
	}
	return "peer"
}

// name is a node's name if it is known, and otherwise its id.
func (n *Node) name(id wire.NodeID) string {
	if name := n.zone.Name(id); name != "" {
		return name
	}
	if p, ok := n.profiles.Peek(id); ok && p.name != "" {
		return p.name
	}
	return id.String()
}

// Snapshot describes the network as the node sees it.
func (n *Node) Snapshot() Snapshot {
	s := Snapshot{
		Links: n.zone.Links(), OneWay: n.zone.OneWay(),
		Drops: maps.Clone(n.drops), Redirects: n.redirects, RedirectMisses: n.redirectMisses,
	}
	for _, m := range n.zone.Members() {
		s.Peers = append(s.Peers, Peer{m.ID, n.name(m.ID), m.Hops, m.Via, m.Base, m.Relays, float64(m.Battery) / 100})
	}
	for _, r := range n.zone.Bases(n.now, nil) {
		if i := slices.IndexFunc(s.Peers, func(p Peer) bool { return p.ID == r.Target }); i >= 0 {
			s.Peers[i].Base = true
		} else {
			s.Peers = append(s.Peers, Peer{r.Target, n.name(r.Target), r.Hops, r.Next, true, true, -1})
		}
	}
	slices.SortStableFunc(s.Peers, func(a, b Peer) int { return cmp.Compare(a.Hops, b.Hops) })
	return s
}

// Env is the node's knowledge, for eviction rules. Its methods are calls on the node.
func (n *Node) Env() replacement.Env { return env{n} }

type env struct{ n *Node }

// Hops is the distance to the nearest of a known holder, the object's source
// and a base station. With none in reach it is the greatest that there can be.
func (e env) Hops(item replacement.Item) int {
	n := e.n
	if n.zone.IsBase() || n.scheme.copies(item.Key) > 0 {
		return 1
	}
	hops := n.zone.BaseHops()
	if hops == 0 {
		hops = wire.MaxHops
	}
	if item.Source != 0 {
		if m, ok := n.zone.Member(wire.NodeID(item.Source)); ok { //nolint:gosec // it was a NodeID
			hops = min(hops, m.Hops)
		}
	}
	return hops
}

func (e env) Copies(key replacement.Key) int { return e.n.scheme.copies(key) }

func (e env) Battery() float64 { return e.n.battery }
