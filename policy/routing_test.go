package policy

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"hopcache/peer/wire"
)

// These tests are of package zone, as policy drives it.

// view is a node's peers as "name:hops", with a star for a base station.
func (w *network) view(node string) string {
	var peers []string
	for _, p := range w.node(node).Snapshot().Peers {
		peers = append(peers, fmt.Sprint(w.nodes[p.ID-1].name, ":", p.Hops, map[bool]string{true: "*"}[p.Base]))
	}
	return strings.Join(peers, " ")
}

func (w *network) expectView(node, want string) {
	w.t.Helper()
	if got := w.view(node); got != want {
		w.t.Fatalf("%s sees %q, want %q", node, got, want)
	}
}

func uncacheable(r *Request) { r.Cacheable = false }

// clique links n nodes to each other.
func clique(n int) string {
	var links []string
	for i := range n {
		for j := range i {
			links = append(links, fmt.Sprintf("tablet%d-tablet%d", j, i))
		}
	}
	return strings.Join(links, " ")
}

func TestAChainOfSixIsOnlineWithinASecondOrTwo(t *testing.T) {
	w := newNetwork(t, "adaptive", "a b c d e F")
	w.link("a-b-c-d-e-f")
	for _, d := range w.nodes {
		d.Greet(w.now)
	}
	w.run(500 * time.Millisecond)
	w.expectView("c", "b:1 d:1 a:2 e:2 f:3*")
	w.run(time.Second)
	w.expectView("a", "b:1 c:2 f:5*")
}

func TestAOneWayLinkCarriesNothing(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b-c-D")
	w.hears[[2]*device{w.node("d"), w.node("a")}] = true
	w.run(time.Minute)
	w.expectView("a", "b:1 c:2 d:3*")
	if got := w.node("a").Snapshot().OneWay; !slices.Equal(got, []wire.NodeID{4}) {
		t.Errorf("one-way neighbours: %v", got)
	}
	w.expect(w.get("a", "x"), "base d 3")
}

func TestARelayRepairsACutLinkAtOnce(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-C b-d-c")
	w.cut("b-c")
	w.expect(w.get("a", "x"), "base c 3")
	w.expectLog("a fetch b", "b fetch c", "b fetch d", "d fetch c")
}

func TestASeekFindsARouteThatNoHelloHasBrought(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-c-d E")
	w.link("d-e")
	w.lose = func(from, _ string, m []wire.Message) bool { return from == "d" && slices.ContainsFunc(m, isHello) }
	w.node("d").zone.Used(w.now, 5)
	w.node("e").zone.Used(w.now, 4)
	w.expect(w.get("a", "x", uncacheable), "base e 4")
	if w.count("e found d") != 1 {
		t.Errorf("log: %q", w.log)
	}
}

func isHello(m wire.Message) bool { return m.Type() == wire.TypeHello }

func TestASecondBaseStationTakesOver(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-b-c-d-e-F")
	w.expect(w.get("c", "x", uncacheable), "base a 2")
	w.cut("a-b")
	if r := w.get("c", "x", uncacheable); r.result != "base f 3" || r.took > 0 {
		t.Errorf("%q after %v", r.result, r.took)
	}
}

func TestADeadBaseStationsRoutesDieOut(t *testing.T) {
	w := newNetwork(t, "ladder", "A-b-c-d-e-f-g-c d-f e-g")
	w.cut("a-b")
	w.run(30 * time.Second)
	for _, d := range w.nodes[1:] {
		if strings.Contains(w.view(d.name), "*") {
			t.Errorf("%s still sees %s", d.name, w.view(d.name))
		}
	}
}

func TestRoutesAvoidANodeBelowItsReserve(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b-C a-d-e-c")
	w.hold("b", "x")
	w.node("b").SetBattery(w.now, 0.1, false)
	w.run(time.Second)
	w.expect(w.get("a", "x"), "base c 3")
	if w.count("a fetch b") > 0 {
		t.Errorf("log: %q", w.log)
	}
	w.expect(w.get("b", "y"), "base c 1")
}

func TestAnIdleNodeIsQuietHoweverManyItHears(t *testing.T) {
	var rates []int
	for _, n := range []int{2, 11, 31} {
		w := newNetwork(t, "adaptive", clique(n))
		d, datagrams := w.nodes[0], 0
		d.sent = 0
		w.lose = func(from, to string, _ []wire.Message) bool {
			if from == d.name && to == w.nodes[1].name {
				datagrams++
			}
			return false
		}
		w.run(2 * time.Minute)
		rates = append(rates, (d.sent+70*datagrams)/120) // with sealing and IP
	}
	if slices.Max(rates) > 15 {
		t.Errorf("bytes a second with 1, 10 and 30 neighbours: %v", rates)
	}
}

func TestACrowdStillFitsItsDatagrams(t *testing.T) {
	var links []string
	for i := range 140 {
		links = append(links, fmt.Sprintf("hub-%s%d", strings.Repeat("n", 60), i))
	}
	w := newNetworkWith(t, Config{Radius: 3}, strings.Join(links, " ")) // the harness checks each size
	if s := w.node("hub").Snapshot(); len(s.Peers) != 128 || s.Drops["too many neighbours"] == 0 {
		t.Errorf("%d peers, drops %v", len(s.Peers), s.Drops)
	}
}

func TestAFloodIsPassedOnByFewNodes(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-e a-c-e a-d-e b-c-d")
	w.hold("e", "x")
	w.expect(w.get("a", "x"), "zone e 2")
	if queries := w.count("b query") + w.count("c query") + w.count("d query"); queries != 1 || w.count("e hit") != 1 {
		t.Errorf("log: %q", w.log)
	}
}

// randomNetwork has up to 16 nodes, two base stations, some one-way links and a node below its reserve.
func randomNetwork(t *testing.T, rng *rand.Rand, scheme string) *network {
	names := []string{"N0", "N1"}
	for i := range 4 + rng.IntN(11) {
		names = append(names, fmt.Sprint("n", i+2))
	}
	w := newNetworkWith(t, Config{Scheme: scheme, Radius: 1 + rng.IntN(4), Seed: rng.Uint64(), CacheSize: 35_000}, strings.Join(names, " "))
	w.nodes[2].SetBattery(w.now, 0.1, false)
	for range len(names) * 3 / 2 {
		w.toggle(rng)
	}
	return w
}

func (w *network) toggle(rng *rand.Rand) {
	a, b := w.nodes[rng.IntN(len(w.nodes))], w.nodes[rng.IntN(len(w.nodes))]
	if a != b {
		up := !w.hears[[2]*device{a, b}]
		w.hears[[2]*device{a, b}], w.hears[[2]*device{b, a}] = up, up && rng.IntN(8) > 0
	}
}

// distances is the naive twin of the routing: a search of the true graph.
func (w *network) distances(from *device) map[*device]int {
	hops := map[*device]int{from: 0}
	for queue := []*device{from}; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		for _, next := range w.nodes {
			if _, seen := hops[next]; !seen && (at == from || at.serving) && w.hears[[2]*device{at, next}] && w.hears[[2]*device{next, at}] {
				hops[next], queue = hops[at]+1, append(queue, next)
			}
		}
	}
	return hops
}

func TestRoutesConvergeToShortestPaths(t *testing.T) {
	for seed := range uint64(25) {
		rng := rand.New(rand.NewPCG(seed, 1))
		w := randomNetwork(t, rng, "simplecache")
		for range 10 {
			w.toggle(rng)
			w.run(2 * time.Second)
		}
		w.run(2 * time.Minute)
		for _, d := range w.nodes {
			if err := w.checkRoutes(d); err != nil {
				t.Fatalf("seed %d, radius %d, from %s: %v", seed, d.cfg.Radius, d.name, err)
			}
		}
	}
}

func (w *network) checkRoutes(d *device) error {
	truth, nearest := w.distances(d), unbacked
	for _, other := range w.nodes {
		hops, reachable := truth[other]
		m, member := d.zone.Member(other.cfg.ID)
		if other == d {
			continue
		}
		if member != (reachable && hops <= d.cfg.Radius) || member && m.Hops != hops {
			return fmt.Errorf("%s is at %d hops (reachable: %v), not %+v", other.name, hops, reachable, m)
		}
		if reachable && other.base {
			nearest = min(nearest, hops)
		}
		// Each node on the way, deciding for itself, must get one hop nearer.
		for at := d; member && at != other; hops-- {
			route, ok := at.zone.Route(w.now, other.cfg.ID, nil)
			if !ok || route.Hops != hops {
				return fmt.Errorf("%s has %+v to %s, %d hops away", at.name, route, other.name, hops)
			}
			at = w.nodes[route.Next-1]
		}
	}
	if bases := d.zone.Bases(w.now, nil); !d.base && ((len(bases) == 0) != (nearest == unbacked) || len(bases) > 0 && bases[0].Hops != nearest) {
		return fmt.Errorf("the nearest base station is at %d hops, not %+v", nearest, bases)
	}
	return nil
}

// With links changing and datagrams lost, under every scheme. A fetch that
// came to a node twice would be counted as a loop.
func TestEachLookupEndsOnceAndNoFetchLoops(t *testing.T) {
	for seed := range uint64(3 * len(schemes)) {
		rng := rand.New(rand.NewPCG(seed, 2))
		w := randomNetwork(t, rng, schemes[seed%uint64(len(schemes))].name)
		w.lose = func(string, string, []wire.Message) bool { return rng.IntN(10) == 0 }
		var requests []*request
		for range 200 {
			d, object := w.nodes[rng.IntN(len(w.nodes))], fmt.Sprint(rng.IntN(12))
			requests = append(requests, w.start(d.name, object, func(r *Request) {
				r.Cacheable, r.CacheOnly = rng.IntN(8) > 0, rng.IntN(8) == 0
				r.Stale = r.Cacheable && rng.IntN(2) == 0
			}))
			w.object.TTL, w.originDown = time.Duration(1+rng.IntN(30))*time.Second, rng.IntN(6) == 0
			if rng.IntN(3) == 0 {
				w.toggle(rng)
				w.evict(w.nodes[rng.IntN(len(w.nodes))].name, object)
			}
			w.run(time.Duration(rng.IntN(400)) * time.Millisecond)
		}
		w.run(2 * time.Second)
		for _, r := range requests {
			if r.ends != 1 || r.took > 2*time.Second {
				t.Fatalf("seed %d: a lookup ended %d times, after %v: %q", seed, r.ends, r.took, r.trail)
			}
		}
		for _, d := range w.nodes {
			if left := len(d.lookups) + len(d.byKey) + len(d.bySeq) + len(d.waiting); left > 0 || d.drops["loop"] > 0 {
				t.Fatalf("seed %d: %s has %d traces of lookups, and drops %v", seed, d.name, left, d.drops)
			}
		}
	}
}

func TestOneSeedGivesOneRun(t *testing.T) {
	run := func() string {
		rng := rand.New(rand.NewPCG(7, 3))
		w := randomNetwork(t, rng, "adaptive")
		for range 100 {
			w.start(w.nodes[rng.IntN(len(w.nodes))].name, fmt.Sprint(rng.IntN(10)))
			w.toggle(rng)
			w.run(time.Second)
		}
		return fmt.Sprint(w.log, w.nodes[3].sent)
	}
	if first := run(); run() != first {
		t.Error("two runs differ")
	}
}

// FuzzReceive gives a working node any messages that parse, as a member gone wrong might.
func FuzzReceive(f *testing.F) {
	want, path := wire.Want{Key: keyOf("x")}, []wire.NodeID{1, 2, 3}
	for scheme := range uint8(6) {
		f.Add(scheme, wire.Append(nil,
			&wire.Links{Version: 99, Nodes: []wire.Link{{ID: 2, TwoWay: true}, {ID: 1, TwoWay: true, Relays: true}, {ID: 3, TwoWay: true, Parent: 2}}},
			&wire.Hello{Relays: true, Version: 99, Bases: []wire.Advert{{Base: 9, Hops: 255}, {Base: 2}}},
			&wire.Query{Flood: wire.Flood{Left: 255, Blind: true, Path: []wire.NodeID{7}}, Want: want, Claim: true, Refer: true},
			&wire.Seek{Flood: wire.Flood{Seq: 1, Left: 3, Relays: path}, Target: 3},
			&wire.Hit{Path: path[:2], Answer: wire.Refers, Holder: 2}, &wire.Found{Path: path}, &wire.Ask{Path: path, Want: want},
			&wire.Digest{Page: true, Last: wire.MaxPrint, Add: []wire.Print{wire.PrintOf(want.Key)}},
			&wire.Index{Cached: []Key{want.Key}}, &wire.Position{X: 1 << 30},
		))
	}
	f.Fuzz(func(t *testing.T, scheme uint8, datagram []byte) {
		msgs, _, err := wire.Parse(datagram)
		if err != nil || len(datagram) > wire.MaxDatagram {
			return
		}
		w := newNetworkWith(t, Config{Scheme: schemes[int(scheme)%len(schemes)].name, Radius: 3}, "a-b-c")
		b, r := w.node("b"), w.start("b", "x")
		for _, m := range msgs {
			b.Receive(w.now, 1, m)
		}
		b.drain()
		w.run(3 * time.Second)
		if b.Snapshot(); r.ends != 1 {
			t.Errorf("the lookup ended %d times", r.ends)
		}
	})
}
