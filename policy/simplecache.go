package policy

// newSimpleCache makes the baseline with no cooperation: a node keeps what it
// fetches, and takes each miss to a base station.
func newSimpleCache(p plain) scheme { return p }
