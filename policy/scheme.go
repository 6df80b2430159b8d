package policy

import (
	"fmt"
	"strings"
	"time"

	"hopcache/peer/wire"
)

// A scheme decides whom a node asks and what it keeps. Routing, timers,
// answering and the last resort of a stale copy are the same for all.
type scheme interface {
	// plan lists the steps for a request that caches may answer.
	plan(l *lookup) []step
	// choose picks the holder to try next from a list that is not empty.
	choose(holders []holder) int
	// accepted sees the reply to our own request, and says whether to keep the object.
	accepted(l *lookup, reply wire.Reply, h Holding) bool
	// missed says that a node that was thought to hold an object does not, or cannot be reached.
	missed(key Key, node wire.NodeID)

	// spread puts a query on the air, our own or one that we pass on.
	spread(q *wire.Query, reach float64)
	// answerFor answers a query with Vouch or Reserve, and reports whether it need not be passed on.
	answerFor(from wire.NodeID, q *wire.Query) bool
	// queried sees each query once. It returns false to leave it unanswered.
	queried(from wire.NodeID, q *wire.Query) bool
	// refer names another node that is believed to hold an object.
	refer(key Key) (wire.NodeID, bool)
	// intercepts says whether a relay answers from its own cache.
	intercepts() bool
	// passing sees each cacheable fetch that reaches this node. It may name a
	// node to which the fetch should turn aside, which is tried if allowed.
	passing(f *wire.Fetch, remaining int) (wire.NodeID, bool)
	// returned sees a reply that this node relays, and says whether to keep the object.
	returned(r *Relay, reply wire.Reply) bool

	// receive takes the messages that only some schemes send, and sees each Hit.
	receive(from wire.NodeID, m wire.Message)
	stored(key Key, h Holding)
	evicted(key Key)
	// hello may add messages to the one that has just been queued.
	hello()
	// copies counts the neighbours known to hold an object.
	copies(key Key) int
}

type schemeEntry struct {
	name, eviction string
	make           func(plain) scheme
}

// schemes has the default first.
var schemes = []schemeEntry{
	{"adaptive", "w", newAdaptive},
	{"ladder", "w", newLadder},
	{"ccn", "ccn", newCCN},
	{"ixp", "ixp", newIXP},
	{"dpip", "ixp", newDPIP},
	{"clir", "lru", newCLIR},
	{"none", "lru", newNone},
	{"simplecache", "lru", newSimpleCache},
	{"nc", "lru", newNC},
	{"mobeye", "lru", newMobEye},
	{"simplesearch", "tds_t", newSimpleSearch},
	{"coop", "coop", newCoop},
	{"cachedata", "sxo", newCacheData},
	{"cachepath", "sxo", newCachePath},
	{"hybridcache", "sxo", newHybridCache},
}

func findScheme(name string) (schemeEntry, error) {
	for _, s := range schemes {
		if s.name == name {
			return s, nil
		}
	}
	return schemeEntry{}, fmt.Errorf("unknown scheme %q: choose one of %s", name, strings.Join(Schemes(), ", "))
}

// Schemes lists the schemes by name.
func Schemes() []string {
	names := make([]string, len(schemes))
	for i, s := range schemes {
		names[i] = s.name
	}
	return names
}

// Eviction names the replacement rule that goes with a scheme.
func Eviction(scheme string) string {
	if s, err := findScheme(scheme); err == nil {
		return s.eviction
	}
	return schemes[0].eviction
}

// plain is what a scheme does unless it says otherwise: it keeps what it
// fetches, from a base station, and takes no interest in what it relays.
type plain struct{ *Node }

func (plain) plan(*lookup) []step                          { return []step{toBase} }
func (plain) choose([]holder) int                          { return 0 }
func (plain) accepted(*lookup, wire.Reply, Holding) bool   { return true }
func (plain) missed(Key, wire.NodeID)                      {}
func (plain) queried(wire.NodeID, *wire.Query) bool        { return true }
func (plain) refer(Key) (wire.NodeID, bool)                { return 0, false }
func (plain) intercepts() bool                             { return false }
func (plain) passing(*wire.Fetch, int) (wire.NodeID, bool) { return 0, false }
func (plain) returned(*Relay, wire.Reply) bool             { return false }
func (plain) receive(wire.NodeID, wire.Message)            {}
func (plain) stored(Key, Holding)                          {}
func (plain) evicted(Key)                                  {}
func (plain) hello()                                       {}
func (plain) copies(Key) int                               { return 0 }

func (p plain) spread(q *wire.Query, reach float64) { p.sendWithin(wire.Broadcast, q, reach) }

// answerFor can speak only for this node.
func (p plain) answerFor(from wire.NodeID, q *wire.Query) bool {
	p.answerQuery(from, q)
	return false
}

// maxLocations bounds the tables that the papers size for every object there is.
const maxLocations = 1 << 14

// beforeServer plans steps ahead of the server. A node with an uplink is the
// papers' server itself, and takes them only if that fails.
func beforeServer(l *lookup, steps ...step) []step {
	if l.baseHops() == 0 {
		return append([]step{toBase}, steps...)
	}
	return append(steps, toBase)
}

// smooth adds a sample to a running mean that is 0 while there has been none.
func smooth(mean, sample time.Duration) time.Duration {
	if sample = max(sample, 1); mean == 0 {
		return sample
	}
	return mean + (sample-mean)/16
}
