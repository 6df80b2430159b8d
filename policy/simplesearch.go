package policy

import "hopcache/peer/wire"

const (
	// searchHops limits SimpleSearch's flood. The papers give no figure.
	searchHops = 8
	// admissionHops is the least distance of a cache whose object it keeps too.
	admissionHops = 5
)

// simpleSearch asks a server if it has a route to one, and otherwise floods.
// It keeps no copy of what a nearby node holds.
type simpleSearch struct{ plain }

func newSimpleSearch(p plain) scheme { return simpleSearch{p} }

func (simpleSearch) plan(*lookup) []step { return []step{toBase, search(searchHops)} }

func (simpleSearch) intercepts() bool { return true }

// accepted applies the least distance to other nodes' caches only. The CLIR
// paper reports local hits like the other schemes', which it could not if the
// servers' replies were refused too.
func (s simpleSearch) accepted(l *lookup, reply wire.Reply, _ Holding) bool {
	return s.fromServer(l, reply) || reply.Hops() >= admissionHops
}
