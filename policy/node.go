package policy

import (
	"time"

	"hopcache/peer/wire"
	"hopcache/replacement"
)

// Never is the Deadline of a node with nothing to do.
const Never = time.Duration(1<<63 - 1)

// Node is one device's side of the protocol.
type Node struct{}

// Schemes lists the schemes by name.
func Schemes() []string {
	return []string{"adaptive", "ladder", "ccn", "ixp", "dpip", "clir", "none", "simplecache", "nc", "mobeye", "simplesearch", "coop", "cachedata", "cachepath", "hybridcache"}
}

// Eviction names the replacement rule that goes with a scheme.
func Eviction(scheme string) string { return "w" }

// New makes a node. It does not call cache before the first event; its first Deadline is at once.
func New(cfg Config, cache Cache) (*Node, error) { return &Node{}, nil }

// Receive takes each message of a datagram, in order. It never changes m.
func (n *Node) Receive(now time.Duration, from wire.NodeID, m wire.Message) {}

// Tick does what is due. Calling it early is harmless.
func (n *Node) Tick(now time.Duration) {}

// Deadline is when Tick is next needed. It is cheap, and may be in the past.
func (n *Node) Deadline() time.Duration { return Never }

// Drain returns the pending actions. They are valid until the next Drain, and
// the driver may call the node while it goes through them.
func (n *Node) Drain() []Action { return nil }

// Greet says that there may be new neighbours: a link came up, or mDNS found one.
func (n *Node) Greet(now time.Duration) {}

// SetBase says whether this node offers its uplink to others.
func (n *Node) SetBase(now time.Duration, base bool) {}

// SetBattery gives the share left, and whether the node still serves and relays.
func (n *Node) SetBattery(now time.Duration, level float64, serving bool) {}

// SetPosition gives the node's place in metres, which ccn uses.
func (n *Node) SetPosition(x, y float64) {}

// LinkFailed says that a neighbour itself did not answer. Call it before Report or Reroute.
func (n *Node) LinkFailed(now time.Duration, neighbour wire.NodeID) {}

// Stored says that the cache has gained or refreshed a shareable object.
func (n *Node) Stored(now time.Duration, key Key, h Holding) {}

// Evicted says that the cache has lost an object.
func (n *Node) Evicted(now time.Duration, key Key) {}

// Start begins a lookup.
func (n *Node) Start(now time.Duration, r Request) LookupID { return 0 }

// Accept says that the source's headers are good, and returns whether the scheme keeps the
// object. reply is the zero value for our own uplink or stale copy.
func (n *Node) Accept(now time.Duration, id LookupID, reply wire.Reply, h Holding) bool { return true }

// Report says that the source failed. A Try or an End follows, now or later.
func (n *Node) Report(now time.Duration, id LookupID, o Outcome) {}

// Trail puts the steps tried so far into words.
func (n *Node) Trail(id LookupID) []string { return nil }

// Close forgets a lookup, in any state. Each lookup must be closed.
func (n *Node) Close(now time.Duration, id LookupID) {}

// Detail classes a reply for Cache-Status: zone, peer or base.
func (n *Node) Detail(r wire.Reply) string { return "" }

// Relay is a peer's fetch at this node. The driver owns it and drops it when done.
type Relay struct {
	Verdict Verdict
	Next    wire.NodeID // with Forward
	Fetch   wire.Fetch  // with Forward, the header to send on
	Outcome Outcome     // with Refuse
	Reason  string      // with Refuse
}

// Transit decides about a fetch that a neighbour sent, whether or not it ends here.
func (n *Node) Transit(now time.Duration, from wire.NodeID, f wire.Fetch) *Relay { return nil }

// Reroute gives r a new verdict after the last one failed.
func (n *Node) Reroute(now time.Duration, r *Relay, o Outcome) {}

// Answer makes the header for a reply from our cache or uplink.
func (n *Node) Answer(now time.Duration, r *Relay, h Holding, cached bool) wire.Reply {
	return wire.Reply{}
}

// Return takes the reply to a forwarded fetch. It gives the header to send back, and whether to keep a copy.
func (n *Node) Return(now time.Duration, r *Relay, reply wire.Reply) (wire.Reply, bool) {
	return reply, false
}

// Snapshot describes the network as the node sees it.
func (n *Node) Snapshot() Snapshot { return Snapshot{} }

// Env is the node's knowledge, for eviction rules. Its methods are calls on the node.
func (n *Node) Env() replacement.Env { return nil }
