package policy

import (
	"slices"
	"testing"
	"time"

	"hopcache/peer/wire"
)

func orStale(r *Request) { r.Stale = true }

func TestLadderSkipsTheZoneWhenABaseStationIsInIt(t *testing.T) {
	w := newNetwork(t, "ladder", "h-a-b-C")
	w.hold("h", "x")
	w.expect(w.get("a", "x"), "base c 2")
	w.expectLog("a fetch b", "b fetch c")

	w.originDown = true
	w.hold("h", "y")
	w.expect(w.get("a", "y"), "zone h 1")
}

func TestLadderQueriesTheZoneAndThereIsNoMiss(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-c-D")
	w.hold("c", "x")
	w.expect(w.get("a", "x"), "zone c 2")
	w.expectLog("a query *", "b query *", "c hit b", "b hit a", "a fetch b", "b fetch c")

	r := w.get("a", "y")
	w.expect(r, "base d 3")
	w.expectLog("a query *", "b query *", "a fetch b", "b fetch c", "c fetch d")
	if r.took != 20*time.Millisecond {
		t.Errorf("waited %v for two hops of 10 ms", r.took)
	}
}

func TestLadderTakesTheHighestRAndThenTheNext(t *testing.T) {
	w := newNetwork(t, "ladder", "b-a-c")
	w.node("b").SetBattery(w.now, 0.4, true)
	for _, node := range []string{"b", "c"} {
		w.hold(node, "x")
		w.hold(node, "y")
	}
	w.expect(w.get("a", "x"), "zone c 1")

	r := w.start("a", "y")
	w.run(3 * time.Millisecond)
	w.evict("c", "y")
	w.run(time.Second)
	w.expect(r, "zone b 1")
	want := []string{"Asked the devices within 1 hop", "The cache of c, 1 hop away: no usable copy", "The cache of b, 1 hop away: served"}
	if !slices.Equal(r.trail, want) {
		t.Errorf("trail: %q", r.trail)
	}
}

func TestR(t *testing.T) {
	h := func(capacity float64, hops int, ttl time.Duration) holder {
		return holder{capacity: capacity, hops: hops, ttl: ttl}
	}
	for name, loserAndWinner := range map[string][]holder{
		"the fuller battery":              {h(0.5, 1, time.Hour), h(0.6, 1, time.Hour)},
		"the nearer":                      {h(1, 2, time.Hour), h(1, 1, time.Hour)},
		"the fresher":                     {h(1, 1, time.Minute), h(1, 1, time.Hour)},
		"distance before freshness":       {h(1, 2, time.Hour), h(1, 1, time.Minute)},
		"a second of TTL decides nothing": {h(0.9, 1, time.Hour), h(1, 1, time.Hour-time.Second)},
		"a far node spares a flat one":    {h(0.25, 1, time.Hour), h(1, 2, time.Hour)},
	} {
		if highestR(loserAndWinner) != 1 {
			t.Errorf("%s: the wrong holder won", name)
		}
	}
}

func TestARelayOnThePathAnswers(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-c-d-e-F")
	w.hold("d", "x")
	w.expect(w.get("a", "x"), "peer d 3")
}

// befriend gives a a profile of a distant node, and the way to it.
func (w *network) befriend(hits int, path ...string) {
	a := w.node("a")
	var came []wire.NodeID
	for _, name := range slices.Backward(path) {
		came = append(came, w.node(name).cfg.ID)
	}
	a.zone.Learn(w.now, came)
	for range hits {
		a.credit(came[0])
	}
}

func TestPeersAreAskedInTurnByFWhileNearerThanTheBaseStation(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-c-d-e-F c-p c-q-r-s")
	w.befriend(3, "b", "c", "p")            // F = 1
	w.befriend(5, "b", "c", "q", "r")       // F = 1.25
	w.befriend(99, "b", "c", "q", "r", "s") // as far as the base station
	w.hold("p", "x")
	r := w.get("a", "x")
	w.expect(r, "peer p 3")
	if want := []string{"Asked 00000009, 4 hops away", "Asked p, 3 hops away"}; !slices.Equal(r.trail[1:3], want) {
		t.Errorf("trail: %q", r.trail)
	}

	w.get("a", "y")
	if w.count("q ask r") != 0 || w.count("c ask p") != 1 {
		t.Errorf("r was silent and p was not, yet: %q", w.log)
	}
	w.run(minSilence)
	if w.get("a", "z"); w.count("q ask r") != 1 {
		t.Errorf("r was not asked again: %q", w.log)
	}
}

func TestAProfileCountsHitsAndRequestsServed(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b")
	w.hold("b", "x")
	w.get("a", "x")
	w.get("a", "y")
	if hits, served := w.node("a").profile(2).shared, w.node("b").profile(1).shared; hits != 1 || served != 1 {
		t.Errorf("a counts %d for b, and b %d for a", hits, served)
	}
}

func TestALateHitStillCounts(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b")
	w.hold("b", "x")
	var late []wire.Message
	w.lose = func(from, _ string, m []wire.Message) bool {
		if from == "b" && late == nil {
			late = m
		}
		return from == "b"
	}
	r := w.start("a", "x")
	w.run(400 * time.Millisecond) // the queries have timed out, and a Seek is under way
	w.node("a").Receive(w.now, 2, late[0])
	w.node("a").drain()
	w.expect(r, "zone b 1")
}

func TestTimeoutsFollowHopsRoundTripsAndLoad(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b")
	a := w.node("a")
	idle := a.timeout(1)
	if a.timeout(3) != 3*idle {
		t.Errorf("%v for one hop, %v for three", idle, a.timeout(3))
	}
	for range 50 {
		a.clock.add(30 * time.Millisecond)
	}
	slow := a.timeout(1)
	w.start("a", "x")
	if slow < 30*time.Millisecond || slow > 35*time.Millisecond || a.timeout(1) <= slow {
		t.Errorf("%v after round trips of 30 ms, and %v under load", slow, a.timeout(1))
	}
}

func TestAQueryIsRepeatedWhenNoBaseStationBacksItUp(t *testing.T) {
	for _, scheme := range []string{"ladder", "adaptive"} {
		w := newNetwork(t, scheme, "a-b-c")
		w.hold("c", "x")
		w.lose = func(string, string, []wire.Message) bool { return w.count("a query") < 3 }
		w.expect(w.get("a", "x"), "zone c 2")
	}
}

func TestAHopelessMissEndsWithinTwoSecondsAndSaysWhy(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b-c z")
	r := w.get("a", "x", orStale)
	w.expect(r, "none")
	want := []string{"Asked the devices within 2 hops", "No device with an uplink is in reach", "Asked the devices within 2 hops for an older copy"}
	if r.took > 2*time.Second || !slices.Equal(r.trail, want) {
		t.Errorf("after %v: %q", r.took, r.trail)
	}
	if w.get("a", "y"); w.count("a seek") > 0 {
		t.Errorf("searched again at once: %q", w.log)
	}
	w.get("z", "x") // hails, in vain
	if r = w.get("z", "x", orStale); r.took > 0 || r.trail[0] != "No other device is in range" {
		t.Errorf("alone, after %v: %q", r.took, r.trail)
	}
}

func TestTheFreshestStaleCopyIsTheLastResort(t *testing.T) {
	w := newNetwork(t, "ladder", "b-a-c a-D")
	w.holdFor("b", "x", -time.Hour)
	w.holdFor("c", "x", -time.Minute)
	own := func(ttl time.Duration) func(*Request) {
		return func(r *Request) { r.Stale, r.HaveStale, r.StaleTTL = true, true, ttl }
	}
	w.originDown = true
	w.expect(w.get("a", "x"), "none")
	w.expect(w.get("a", "x", own(-time.Second)), "own stale")
	w.expect(w.get("a", "x", own(-2*time.Minute)), "stale c 1")
	w.originDown = false
	w.expect(w.get("a", "x", orStale), "base d 1")
}

func TestRequestsThatLimitTheLadder(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-c-D")
	w.hold("b", "x")
	w.expect(w.get("a", "x", uncacheable), "base d 3")
	w.expectLog("a fetch b", "b fetch c", "c fetch d")
	w.expect(w.get("a", "y", func(r *Request) { r.CacheOnly = true }), "none")
}

func TestAFloodOfQueriesIsCutOff(t *testing.T) {
	w := newNetwork(t, "ladder", "a-b-c")
	w.hold("b", "x")
	b := w.node("b")
	for seq := range uint16(queryBurst + 100) {
		b.Receive(w.now, 1, &wire.Query{Flood: wire.Flood{Seq: seq}, Want: wire.Want{Key: keyOf("y")}})
	}
	if got := b.Snapshot().Drops["query rate"]; got != 100 {
		t.Errorf("%d dropped", got)
	}
	w.expect(w.get("c", "x"), "zone b 1")
}

func TestAHolderThatFailedATransferIsShunned(t *testing.T) {
	w := newNetwork(t, "adaptive", "b-a-C")
	for _, object := range []string{"x", "y", "z"} {
		w.hold("b", object)
	}
	w.node("a").LinkFailed(w.now, 1)
	w.run(10 * time.Second)
	w.expect(w.get("a", "x"), "base c 1")
	w.originDown = true
	w.expect(w.get("a", "y"), "zone b 1")
	w.originDown = false
	w.run(30 * time.Second)
	w.expect(w.get("a", "z"), "zone b 1")
}

func TestAStaleCopyInSightEndsTheRepeats(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b")
	w.holdFor("b", "x", -time.Hour)
	w.expect(w.get("a", "x", orStale), "stale b 1")
	if w.count("a query") != 1 {
		t.Errorf("log: %q", w.log)
	}
}
