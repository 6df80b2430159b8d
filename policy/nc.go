package policy

// nc is Neighbor Caching as Joy and Jacob use it: one broadcast at full power
// to the direct neighbours, and then the server.
type nc struct{ plain }

func newNC(p plain) scheme { return nc{p} }

func (nc) plan(l *lookup) []step { return beforeServer(l, ask(round{hops: 1})) }
