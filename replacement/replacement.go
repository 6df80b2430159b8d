// Package replacement decides which cached object to evict. Its rules are
// passive: they own no clock, goroutine or global random source, so the daemon
// and the simulator run the same code. Times are monotonic durations from any
// fixed origin.
package replacement

import (
	"fmt"
	"strings"
	"time"

	"hopcache/energymodel"
)

// Key names an object.
type Key = [16]byte

// Item is what a rule knows about a stored object.
type Item struct {
	Key     Key
	Size    int64         // bytes that it occupies
	Expires time.Duration // when it turns stale, on the clock of now
	Source  uint64        // the node that it came from; 0 is the origin
	Hops    int           // how far it travelled from there
}

// Env is what a rule may ask about the network. Only Victim and Explain call it.
type Env interface {
	// Hops returns how many hops it would take to fetch the item again now.
	Hops(Item) int
	// Copies returns how many neighbours are known to hold the object.
	Copies(Key) int
	// Battery returns the share of this node's battery that is left.
	Battery() float64
}

// Rule orders the objects of one cache. It is not safe for concurrent use.
// No call costs more than O(log n) in the number of objects.
type Rule interface {
	// Add notes a stored object, or updates one that is known. It is no request.
	Add(now time.Duration, item Item)
	// Touch notes a request, ours or a peer's, for an object stored or not.
	Touch(now time.Duration, key Key)
	// Remove notes that an object has left the cache.
	Remove(key Key)
	// Victim names the object to evict next, and false if there is none. The
	// object stays until Remove is called.
	Victim(now time.Duration) (Key, bool)
}

// Explainer is a Rule that can show its reasons. W is one.
type Explainer interface {
	Explain(now time.Duration, key Key) (Terms, bool)
}

// Terms are an object's four scores, each from 0 to 4, and their weighted sum.
type Terms struct {
	Popularity float64 `json:"popularity"`
	AccessCost float64 `json:"access_cost"`
	Coherency  float64 `json:"coherency"`
	Size       float64 `json:"size"`
	W          float64 `json:"w"` // the lowest is evicted
}

// Options configure a rule. The zero value is a node on mains power with no
// neighbours and the default energy model.
type Options struct {
	Env   Env
	Model energymodel.Model
	Seed  uint64 // for rules that sample
}

var rules = []struct {
	name string
	make func(Options) Rule
}{
	{"w", newW},
	{"lru", newLRU},
	{"gdsf", newGDSF},
	{"ccn", newCCN},
	{"ixp", newIXP},
	{"tds_d", newTDSD},
	{"tds_t", newLRU}, // the lowest 1/(now − last access) is the least recently used
	{"tds_n", newTDSN},
	{"sxo", newSXO},
	{"coop", newCoop},
}

// Names lists the rules that New knows.
func Names() []string {
	names := make([]string, len(rules))
	for i, r := range rules {
		names[i] = r.name
	}
	return names
}

// New returns an empty rule of the given name.
func New(name string, o Options) (Rule, error) {
	if o.Env == nil {
		o.Env = alone{}
	}
	if o.Model == (energymodel.Model{}) {
		o.Model = energymodel.Default()
	}
	for _, r := range rules {
		if r.name == name {
			return r.make(o), nil
		}
	}
	return nil, fmt.Errorf("unknown eviction rule %q: choose one of %s", name, strings.Join(Names(), ", "))
}

// alone is the Env of a node that knows nothing about the network.
type alone struct{}

func (alone) Hops(item Item) int { return item.Hops }
func (alone) Copies(Key) int     { return 0 }
func (alone) Battery() float64   { return 1 }
