package policy

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"hopcache/peer/wire"
)

const dtim3 = 307200 * time.Microsecond

// room is nodes that all hear each other, on an access point. They are called
// prefix0, prefix1 and so on, and have uplinks if the prefix is a capital.
func room(t *testing.T, scheme, prefix string, count int, dtim time.Duration, loss float64) *network {
	w := newNetwork(t, scheme, prefix+"0")
	w.dtim, w.broadcastLoss = dtim, loss
	for i := range count {
		for j := range i {
			w.link(fmt.Sprint(prefix, j, "-", prefix, i))
		}
	}
	w.run(30 * time.Second)
	return w
}

func TestTheAirIsMeasuredFromHellos(t *testing.T) {
	for _, c := range []struct {
		dtim time.Duration
		loss float64
	}{{0, 0}, {0, 0.02}, {0, 0.3}, {dtim3, 0}, {dtim3, 0.7}} {
		w := room(t, "adaptive", "t", 8, c.dtim, c.loss)
		w.run(time.Minute)
		z := w.node("t3").zone
		if hold := z.Hold(); z.Lossy() != (c.loss > 0.1) || hold < c.dtim*2/3 || hold > c.dtim*3/2 {
			t.Errorf("%+v: lossy is %v, and broadcasts are held for %v", c, z.Lossy(), hold)
		}
	}
}

func TestOneOfManyAsksTheOriginThoughBroadcastsAreLate(t *testing.T) {
	for _, count := range []int{2, 4, 12} {
		for _, loss := range []float64{0, 0.3} {
			w := room(t, "adaptive", "T", count, dtim3, loss)
			w.slowOrigin, w.object.TTL = true, 0 // Nobody may hold it before the origin answers.
			var requests []*request
			for _, d := range slices.Backward(w.nodes) {
				requests = append(requests, w.start(d.name, "video"))
			}
			w.run(20 * time.Millisecond)
			atOrigin, served := 0, 0
			for _, r := range requests {
				if r.pending || r.yields > 0 {
					atOrigin++
				} else if strings.HasPrefix(r.result, "zone") {
					served++
				}
			}
			if atOrigin != 1 || served != count-1 {
				t.Errorf("of %d at a loss of %v, %d asked the origin and %d a neighbour", count, loss, atOrigin, served)
			}
		}
	}
}

// The first hellos of nodes that start together answer each other, so all are
// held for one DTIM period, and broadcasts can seem prompt.
func TestNodesThatStartTogetherAskTheOriginOnce(t *testing.T) {
	misled := 0
	for _, count := range []int{2, 3, 4, 12} {
		for age := 2 * time.Second; age < 10*time.Second; age += 500 * time.Millisecond {
			w := newNetwork(t, "adaptive", "T0")
			w.dtim = dtim3
			w.run(age) // This varies the start against the beacons.
			for i := range count {
				for j := range i {
					w.link(fmt.Sprint("T", j, "-T", i))
				}
			}
			for _, d := range w.nodes {
				d.zone.Greet(w.now) // So does a node that discovers another.
			}
			w.run(age)
			w.slowOrigin, w.object.TTL = true, 0 // Nobody may hold it before the origin answers.
			var requests []*request
			for _, d := range slices.Backward(w.nodes) {
				if requests = append(requests, w.start(d.name, "video")); d.zone.Hold() == 0 {
					misled++
				}
			}
			w.run(20 * time.Millisecond)
			if asked := slices.DeleteFunc(requests, func(r *request) bool { return !r.pending && r.yields == 0 }); len(asked) != 1 {
				t.Errorf("of %d that started %v ago, %d asked the origin", count, age, len(asked))
			}
		}
	}
	if misled == 0 {
		t.Error("broadcasts never seemed prompt, so nothing was tested")
	}
}

func TestTheRegistrarIsLeftAloneOnceTheAirHasProvedSound(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-B")
	if w.get("b", "x"); !slices.Contains(w.log, "a hit b") {
		t.Errorf("a new node did not ask the registrar: %q", w.log)
	}
	w.run(10 * time.Minute)
	if w.get("b", "y"); slices.Contains(w.log, "a hit b") {
		t.Errorf("it still asks: %q", w.log)
	}
}

func TestNeighboursAreFoundThoughBroadcastsAreLost(t *testing.T) {
	for _, prefix := range []string{"T", "t"} { // with uplinks, and without
		for _, count := range []int{2, 4, 12} {
			w := room(t, "adaptive", prefix, count, dtim3, 0.3)
			missed := 0
			for i := range 300 {
				object, holder, asker := fmt.Sprint(i), w.nodes[i%count], w.nodes[(i+1)%count]
				if holder.base {
					w.get(holder.name, object)
				} else {
					w.hold(holder.name, object)
				}
				if !strings.HasPrefix(w.get(asker.name, object).result, "zone") {
					missed++
				}
				w.run(time.Second)
			}
			if missed > 3 {
				t.Errorf("among %d like %s0, %d of 300 did not come from the neighbour", count, prefix, missed)
			}
		}
	}
}

// A node that has just started cannot know yet that the news it lacks was lost.
func TestANewcomerGetsNewsThoughItHasNotMeasuredTheAir(t *testing.T) {
	w := room(t, "adaptive", "T", 3, dtim3, 0)
	w.run(10 * time.Minute)
	w.dtim = 0 // Its first hellos happen to be prompt.
	w.link("T0-N T1-N T2-N")
	w.run(3 * time.Second)
	w.dtim, w.broadcastLoss = dtim3, 0.3
	if newcomer, old := w.node("n").zone, w.node("t1").zone; newcomer.Hold() > 0 || newcomer.Lossy() || old.Hold() == 0 {
		t.Fatalf("the newcomer measures a hold of %v, and the others %v", newcomer.Hold(), old.Hold())
	}
	for i := range 20 {
		w.get("t1", fmt.Sprint(i))
		w.run(10 * time.Millisecond) // This is time for a unicast, but not for a broadcast.
		if r := w.get("n", fmt.Sprint(i)); r.result != "zone t1 1" || r.yields > 0 {
			t.Fatalf("object %d: %q, after %d tries of the origin", i, r.result, r.yields)
		}
	}
}

func TestANeighbourIsFoundBeforeABaseStationThoughBroadcastsAreLost(t *testing.T) {
	w := room(t, "adaptive", "t", 6, dtim3, 0.3)
	w.node("t3").SetBase(w.now, true)
	w.run(time.Minute)
	for i := range 100 {
		w.hold("t1", fmt.Sprint(i))
		w.expect(w.get("t2", fmt.Sprint(i)), "zone t1 1")
	}
}

func TestASilentRegistrarIsWaitedForOnce(t *testing.T) {
	w := room(t, "adaptive", "T", 3, dtim3, 0)
	w.cut("t1-t0-t2")
	if r := w.get("t2", "x"); r.result != "origin" || r.took < 2*dtim3 { // Its question and its answer may each be held.
		t.Errorf("%q after %v", r.result, r.took)
	}
	if r := w.get("t2", "y"); r.result != "origin" || r.took > 2*time.Millisecond {
		t.Errorf("then %q after %v", r.result, r.took)
	}
}

func TestARegistrarThatAnswersLateIsAskedAgain(t *testing.T) {
	w := room(t, "adaptive", "T", 3, dtim3, 0)
	w.cut("t0-t2")
	w.get("t2", "x")
	w.link("t0-t2")
	registrar, asker := w.node("t0").cfg.ID, w.node("t2")
	asker.Receive(w.now, registrar, &wire.Hit{Path: []wire.NodeID{registrar, asker.cfg.ID}, Answer: wire.Lacks})
	if w.get("t2", "y"); !slices.Contains(w.log, "t0 hit t2") {
		t.Errorf("the registrar did not answer: %q", w.log)
	}
}

func TestNewsGoesByUnicastOnlyWhileANeighbourIsNew(t *testing.T) {
	w := room(t, "adaptive", "T", 3, dtim3, 0)
	if w.get("t1", "x"); !slices.Contains(w.log, "t1 query t2") {
		t.Errorf("the first claim went as %q", w.log)
	}
	w.run(10 * time.Minute)
	if w.get("t1", "y"); slices.Contains(w.log, "t1 query t2") || !slices.Contains(w.log, "t1 query *") {
		t.Errorf("the later claim went as %q", w.log)
	}
}

func TestALoneTabletKeepsItsBaseStationAtSeventyPercentLoss(t *testing.T) {
	for _, scheme := range []string{"adaptive", "ladder"} {
		w := newNetwork(t, scheme, "a-B")
		w.dtim, w.broadcastLoss = dtim3, 0.7
		for range 3600 {
			if w.run(time.Second); len(w.node("a").zone.Bases(w.now, nil)) == 0 {
				t.Fatalf("%s: lost after %v", scheme, w.now)
			}
		}
		if w.cut("a-b"); w.get("a", "x").result != "none" || !w.node("a").zone.Alone() {
			t.Errorf("%s: a base station that has gone is kept", scheme)
		}
	}
}

func TestLadderStillBroadcastsAndWaitsOutTheAccessPoint(t *testing.T) {
	w := room(t, "ladder", "t", 3, dtim3, 0)
	w.hold("t1", "x")
	w.expect(w.get("t0", "x"), "zone t1 1")
	w.expectLog("t0 query *", "t1 hit t0", "t0 fetch t1")
}

func TestADigestThatWasOvertakenChangesNothing(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b")
	var old *wire.Digest
	w.lose = func(_, _ string, m []wire.Message) bool {
		old, _ = m[0].(*wire.Digest)
		return false
	}
	w.hold("b", "x")
	w.lose = nil
	w.hold("b", "y")
	w.node("a").Receive(w.now, w.node("b").cfg.ID, old)
	if _, copied := w.indexes("b", "a"); !copied.inStep || len(copied.prints) != 2 {
		t.Errorf("in step: %v, with %d prints", copied.inStep, len(copied.prints))
	}
}

func TestAnIndexWaitsForTheNextHelloOnlyAmongDozingNodesOnTheMove(t *testing.T) {
	for _, c := range []struct {
		dtim          time.Duration
		moving, early bool
	}{{0, false, true}, {0, true, true}, {dtim3, false, true}, {dtim3, true, false}} {
		w := room(t, "adaptive", "t", 4, c.dtim, 0)
		holder, asker := w.node("t0"), w.node("t1")
		w.hold("t0", "x")
		if c.moving {
			holder.LinkFailed(w.now, w.node("t2").cfg.ID)
			holder.LinkFailed(w.now, w.node("t3").cfg.ID)
			holder.drain()
		}
		w.run(20 * time.Second)
		hellos := holder.broadcasts
		w.runUntil(w.now+time.Minute, func() bool { return holder.broadcasts > hellos })
		w.run(2 * time.Second)

		hellos = holder.broadcasts
		lacking := asker.scheme.(*adaptive).digests.head()
		lacking.Lacks = []wire.NodeID{holder.cfg.ID}
		holder.Receive(w.now, asker.cfg.ID, lacking)
		holder.drain()
		if w.run(time.Second); holder.broadcasts > hellos != c.early {
			t.Errorf("%+v: %d broadcasts within a second", c, holder.broadcasts-hellos)
		}
		if w.run(20 * time.Second); holder.scheme.(*adaptive).digests.pagesDue {
			t.Errorf("%+v: the index was never sent", c)
		}
	}
}

func TestThePagesMissesTakeOneRoundTripTogether(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-b-c a-d-e")
	w.hold("e", "7")
	var requests []*request
	for i := range 120 {
		requests = append(requests, w.start("a", fmt.Sprint(i)))
	}
	w.run(time.Second)
	for i, r := range requests {
		want := map[bool]string{true: "zone e 2", false: "origin"}[i == 7]
		if r.result != want || r.took != 2*time.Millisecond {
			t.Fatalf("miss %d: %q after %v", i, r.result, r.took)
		}
	}
}

func TestARelayThatCannotVouchPassesTheQueryOn(t *testing.T) {
	w := newNetwork(t, "adaptive", "A-b-c")
	if err := w.node("c").Reconfigure(w.now, "ladder", 2, 0); err != nil {
		t.Fatal(err)
	}
	w.run(20 * time.Second)
	w.hold("c", "x")
	w.expect(w.get("a", "x"), "zone c 2")
	var last *request
	for i := range 120 {
		last = w.start("a", fmt.Sprint(i))
	}
	if w.run(time.Second); last.result != "origin" || last.took != uplinkFloor {
		t.Errorf("the last of a page's misses: %q after %v", last.result, last.took)
	}
}

func TestReconfigureRefusesWhatNewWould(t *testing.T) {
	w := newNetwork(t, "adaptive", "a-b-c-d")
	a := w.node("a")
	if a.Reconfigure(w.now, "nonsense", 1, 0) == nil || a.Reconfigure(w.now, "ladder", 99, 0) == nil || a.zone.Depth() != 2 {
		t.Errorf("a bad change was taken: the zone is %d deep", a.zone.Depth())
	}
	if err := a.Reconfigure(w.now, "ladder", 1, 0); err != nil || a.zone.Depth() != 1 {
		t.Errorf("the zone is %d deep (%v)", a.zone.Depth(), err)
	}
}

func TestAHolderOnMainsIsAskedFirst(t *testing.T) {
	w := newNetwork(t, "adaptive", "b-a-c")
	w.node("c").SetBattery(w.now, 0.3, true)
	w.node("c").SetMains(w.now, true)
	w.hold("b", "x")
	w.hold("c", "x")
	w.run(10 * time.Second)
	w.atOnce(w.get("a", "x"), "zone c 1")
}

func TestAnIdleNodeWakesOnlyWithItsDevice(t *testing.T) {
	w := room(t, "adaptive", "t", 9, 0, 0)
	w.run(2 * time.Minute)
	d := w.node("t5")
	d.ticks, d.broadcasts = 0, 0
	if w.run(10 * time.Minute); d.ticks != 30 || d.broadcasts != 30 || d.Deadline()%(20*time.Second) != 0 {
		t.Errorf("%d ticks and %d broadcasts in ten minutes; the next is at %v", d.ticks, d.broadcasts, d.Deadline())
	}
	if peers := len(d.Snapshot().Peers); peers != 8 {
		t.Errorf("it has kept %d neighbours", peers)
	}
}

func TestRestingNodesMeetANewcomerAtOnce(t *testing.T) {
	w := newNetwork(t, "adaptive", "b-c-D")
	w.run(3*time.Minute + time.Second)
	w.link("a-b")
	w.run(time.Second)
	if bases := w.node("a").zone.Bases(w.now, nil); len(bases) != 1 || bases[0].Hops != 3 {
		t.Errorf("after a second its routes are %+v", bases)
	}
}
