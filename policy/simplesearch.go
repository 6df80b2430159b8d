package policy

import "hopcache/peer/wire"

const (
	// searchHops limits SimpleSearch's flood. The papers give no figure.
	searchHops = 8
	// admissionHops is the least distance from which it keeps a copy.
	admissionHops = 5
)

// simpleSearch asks a server if it has a route to one, and otherwise floods.
// It keeps only what came from far away.
type simpleSearch struct{ plain }

func newSimpleSearch(p plain) scheme { return simpleSearch{p} }

func (simpleSearch) plan(*lookup) []step { return []step{toBase, search(searchHops)} }

func (simpleSearch) intercepts() bool { return true }

func (simpleSearch) accepted(l *lookup, reply wire.Reply, _ Holding) bool {
	return l.source.Kind == FromUplink || reply.Hops() >= admissionHops
}
