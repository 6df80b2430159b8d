package policy

import "hopcache/peer/wire"

// none is the baseline with no caching: every request goes to a base station.
type none struct{ plain }

func newNone(p plain) scheme { return none{p} }

func (none) accepted(*lookup, wire.Reply, Holding) bool { return false }
