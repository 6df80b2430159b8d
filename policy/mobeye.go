package policy

import "hopcache/peer/wire"

// mobEye floods each request through the whole network, and fetches from the
// first node to acknowledge it, which may be a server.
type mobEye struct{ plain }

func newMobEye(p plain) scheme { return mobEye{p} }

func (mobEye) plan(l *lookup) []step { return beforeServer(l, search(wire.MaxHops)) }

// search floods a request until it meets a holder or a server.
func search(hops int) step {
	return ask(round{query: wire.Query{Nearest: true, Bases: true}, hops: hops})
}
