package policy

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"hopcache/peer/wire"
)

// atOnce checks that a request waited for nothing.
func (w *network) atOnce(r *request, result string) {
	w.t.Helper()
	if w.expect(r, result); r.took > 0 {
		w.t.Fatalf("waited %v: %q", r.took, w.log)
	}
}

func TestAdaptiveDoesNotWaitWhenNeighboursLackIt(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-B-c-a")
	w.hold("b", "other")
	w.atOnce(w.get("a", "x"), "origin")
}

func TestAdaptiveAsksAKnownHolderAtOnce(t *testing.T) {
	for _, chain := range []string{"A-B", "a-b", "b-a-C"} {
		w := newNetwork(t, "adaptive", chain)
		w.hold("b", "x")
		w.atOnce(w.get("a", "x"), "zone b 1")
		w.expectLog("a fetch b")
	}
}

func TestAdaptivePrefersTheFullerBattery(t *testing.T) {
	w := newNetwork(t, "adaptive", "b-a-c")
	w.node("b").SetBattery(w.now, 0.8, true)
	w.node("c").SetBattery(w.now, 0.9, true)
	w.hold("b", "warms the connection")
	w.get("a", "warms the connection")
	w.hold("b", "x")
	w.hold("c", "x")
	w.run(10 * time.Second)
	w.expect(w.get("a", "x"), "zone c 1")
}

func TestAdaptiveAsksAFullerNeighbourWhoseIndexItLacks(t *testing.T) {
	w := newNetwork(t, "adaptive", "b-a-c")
	w.node("b").SetBattery(w.now, 0.4, true)
	w.node("c").SetBattery(w.now, 0.9, true)
	w.hold("b", "x")
	w.hold("b", "y")
	w.hold("c", "x")
	w.run(10 * time.Second)
	delete(w.node("a").scheme.(*adaptive).digests.byID, w.node("c").cfg.ID)
	w.expect(w.get("a", "x"), "zone c 1")
	w.expect(w.get("a", "y"), "zone b 1")
}

func TestAdaptiveAsksAFullerNeighbourBeforeABaseStationBesideIt(t *testing.T) {
	w := newNetwork(t, "adaptive", "B-a-c")
	w.node("b").SetBattery(w.now, 0.4, true)
	w.node("c").SetBattery(w.now, 0.9, true)
	w.hold("b", "x")
	w.hold("c", "x")
	w.run(10 * time.Second)
	clear(w.node("a").scheme.(*adaptive).digests.byID)
	w.expect(w.get("a", "x"), "zone c 1")
}

func TestAdaptiveFindsWhatWasCachedAMomentAgo(t *testing.T) {
	for chain, want := range map[string]string{
		"A-B": "zone b 1", "A-c-B": "zone b 2", "B-a-C": "zone b 1", "a-b-c-D": "zone b 1",
		"b-a-c-D": "zone b 1", "b-c-a-d-e-F": "zone b 2", "a-c-d-b-E": "peer b 3", "a-c-d-e-F d-b": "peer b 3",
	} {
		t.Run(chain, func(t *testing.T) {
			w := newNetwork(t, "adaptive", chain)
			w.get("b", "x")
			w.run(3 * time.Millisecond)
			w.expect(w.get("a", "x"), want)
		})
	}
}

func TestAdaptiveWithNoBaseStationDoesNotTrustItsIndexes(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b")
	w.node("b").objects[keyOf("x")] = copyHeld{1000, w.now + time.Hour} // and nobody is told
	w.expect(w.get("a", "x"), "zone b 1")
}

func TestAdaptiveAsksWhenAStaleCopyWillDo(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-b")
	w.holdFor("b", "x", -time.Minute)
	w.expect(w.get("a", "x", func(r *Request) { r.MinTTL = -time.Hour }), "stale b 1")
}

func TestTenTabletsThatStartTogetherUseOneUplink(t *testing.T) {
	var links string
	for i := range 10 {
		for j := range i {
			links += fmt.Sprintf("T%d-T%d ", j, i)
		}
	}
	w := newNetwork(t, "adaptive", links)
	w.run(10 * time.Minute) // Once the air is known to be sound, claims alone settle it.
	w.slowOrigin = true
	w.object.TTL = 0 // fetches take no time here, and nobody may hold it before the origin answers
	var requests []*request
	for _, d := range slices.Backward(w.nodes) {
		requests = append(requests, w.start(d.name, "video"))
	}
	w.run(50 * time.Millisecond)
	for _, r := range requests[:9] {
		if r.result == "" {
			t.Errorf("%s is still at its uplink", r.at.name)
		}
	}
	if lowest := requests[9]; !lowest.pending {
		t.Errorf("the lowest id gave way: %q", lowest.trail)
	}
}

func TestTwoClaimantsDoNotBothGiveWay(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-B")
	w.run(10 * time.Minute) // Once the air is known to be sound, claims alone settle it.
	w.slowOrigin = true
	lower, higher := w.start("a", "video"), w.start("b", "video")
	for _, d := range w.nodes { // as the proxy reports a fetch that has no header yet
		d.objects[keyOf("video")] = copyHeld{-1, w.now + time.Minute}
	}
	w.run(50 * time.Millisecond)
	if lower.yields > 0 || higher.yields == 0 {
		t.Errorf("the lower id gave way %d times, and the higher %d", lower.yields, higher.yields)
	}
}

func TestALatecomerJoinsAFetchWhateverItsID(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-B")
	w.slowOrigin = true
	first := w.start("b", "video")
	w.run(5 * time.Millisecond)
	w.atOnce(w.get("a", "video"), "zone b 1")
	if first.yields > 0 {
		t.Error("the first gave way")
	}
}

func TestATunnelledRequestPrefersAFartherHolderToABaseStation(t *testing.T) {
	w := newNetwork(t, "adaptive", "c-b-a-D")
	w.hold("c", "x")
	w.expect(w.get("a", "x", func(r *Request) { r.Tunnelled = true }), "zone c 2")
}

func TestARelayTurnsAsideOnceAndRecoversFromAMiss(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b-c-d-e-F c-h")
	w.hold("h", "x")
	w.hold("h", "y")
	w.expect(w.get("a", "x"), "peer h 3")
	w.evict("h", "y")
	w.expect(w.get("a", "y"), "base f 5")
	if s := w.node("c").Snapshot(); s.Redirects != 2 || s.RedirectMisses != 1 {
		t.Errorf("%d redirects, %d in vain", s.Redirects, s.RedirectMisses)
	}
}

func TestAdaptiveStopsQueryingWhenItDoesNotPay(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b-c-D")
	if w.get("a", "first"); w.count("a query") != 1 {
		t.Errorf("the first miss: %q", w.log)
	}
	for i := range 30 {
		w.get("a", fmt.Sprint(i))
	}
	w.atOnce(w.get("a", "last"), "base d 3")
}

func TestAmongMovingNodesTheWayIsProvedFirst(t *testing.T) {
	w := newNetwork(t, "adaptive", "p-a-q h-a-b-C")
	w.object.Size = 1 << 20
	w.hold("h", "x")
	w.cut("p-a-q")
	w.run(time.Minute)
	w.cut("a-h")
	w.expect(w.get("a", "x"), "base c 2")
	if w.count("a fetch h") > 0 {
		t.Errorf("tried a broken link: %q", w.log)
	}
}

// indexes returns a node's own index and a neighbour's copy of it.
func (w *network) indexes(owner, neighbour string) (own *ownIndex, copied *theirIndex) {
	digests := func(name string) *digests {
		s, _ := w.node(name).scheme.(*adaptive)
		return s.digests
	}
	return &digests(owner).own, digests(neighbour).byID[w.node(owner).cfg.ID]
}

func TestIndexesComeBackInStepAfterLosses(t *testing.T) {
	for seed := range uint64(5) {
		rng := rand.New(rand.NewPCG(seed, 4))
		w := newNetwork(t, "adaptive", "a-b")
		w.lose = func(string, string, []wire.Message) bool { return rng.IntN(3) == 0 }
		for range 1500 {
			if object := fmt.Sprint(rng.IntN(900)); rng.IntN(4) == 0 {
				w.evict("b", object)
			} else {
				w.holdFor("b", object, []time.Duration{time.Second, time.Hour, time.Hour}[rng.IntN(3)])
			}
		}
		w.lose = nil
		w.run(time.Minute)
		var want []wire.Print
		for key, c := range w.node("b").objects {
			if c.expires > w.now {
				want = append(want, wire.PrintOf(key))
			}
		}
		slices.Sort(want)
		if _, got := w.indexes("b", "a"); !got.inStep || !slices.Equal(got.prints, want) {
			t.Fatalf("seed %d: %d prints, want %d", seed, len(got.prints), len(want))
		}
	}
}

func TestAStoreTooLargeToListIsAskedAndWalkedOnce(t *testing.T) {
	w := newNetwork(t, "adaptive", "A")
	b := w.node("b")
	for i := range 3 * maxIndexed {
		b.objects[Key{byte(i), byte(i >> 8), 1}] = copyHeld{1000, 24 * time.Hour}
	}
	w.link("a-b")
	w.run(time.Hour)
	b.objects[keyOf("x")] = copyHeld{1000, 24 * time.Hour}
	w.expect(w.get("a", "x"), "zone b 1")
	if r := w.get("a", "y"); r.result != "origin" || r.took != 2*time.Millisecond {
		t.Errorf("%q after %v, not one round trip", r.result, r.took)
	}
	if own, copied := w.indexes("b", "a"); b.walks != 1 || len(own.prints) != maxIndexed || !copied.inStep {
		t.Errorf("%d walks, %d prints, in step: %v", b.walks, len(own.prints), copied.inStep)
	}
}

func TestANodeThatHasJustComeIntoRangeIsServed(t *testing.T) {
	w := newNetwork(t, "adaptive", "a b-C")
	w.link("a-b")
	w.expect(w.get("a", "x"), "base c 2")
}
