package policy

import (
	"testing"
	"time"

	"hopcache/peer/wire"
)

// ringed puts a neighbour in each of a's rings, of 41, 62, 125 and 250 m, and the server behind the last.
func ringed(t *testing.T) *network {
	w := newNetwork(t, "ccn", "a-p a-q a-r a-s-Z")
	for name, x := range map[string]float64{"a": 0, "p": 40, "q": 60, "r": 120, "s": 240, "z": 480} {
		w.node(name).SetPosition(x, 0)
	}
	w.run(time.Minute)
	return w
}

func TestCCNWidensItsRingsAndThenAsksTheServer(t *testing.T) {
	w := ringed(t)
	r := w.get("a", "x")
	w.expect(r, "base z 2")
	w.expectLog("a query *0.17", "a query *0.25", "a query *0.50", "a query *1.00", "a fetch s", "s fetch z")
	if least := 4 * w.node("a").cfg.HopTime; r.took < least {
		t.Errorf("four timeouts took %v, less than %v", r.took, least)
	}
}

func TestCCNStopsAtTheFirstRingWithACopy(t *testing.T) {
	w := ringed(t)
	w.hold("q", "x")
	w.hold("r", "x")
	w.expect(w.get("a", "x"), "zone q 1")
	w.expectLog("a query *0.17", "a query *0.25", "q hit a", "a fetch q")
}

func TestCCNSkipsEmptyRingsAndFollowsMovement(t *testing.T) {
	w := ringed(t)
	w.node("p").SetPosition(0, 100)
	w.node("q").SetPosition(0, 100)
	w.run(time.Minute)
	w.hold("p", "x")
	w.expect(w.get("a", "x"), "zone p 1")
	w.expectLog("a query *0.50", "p hit a", "a fetch p")
}

func TestCCNRanksByRoundTripWithoutPositions(t *testing.T) {
	w := newNetwork(t, "ccn", "a-p a-q a-Z")
	w.expect(w.get("a", "first"), "base z 1") // all answer, and are timed
	var rings [][]wire.NodeID
	w.lose = func(_, to string, messages []wire.Message) bool {
		if q, ok := messages[0].(*wire.Query); ok && to == "p" {
			rings = append(rings, q.Asked)
		}
		return false
	}
	w.expect(w.get("a", "x"), "base z 1")
	w.expectLog("a query *", "a query *", "a fetch z")
	if len(rings[0]) != 1 || len(rings[1]) != 2 {
		t.Errorf("three neighbours were asked as %v", rings)
	}
}

func TestCCNAdmitsNeitherANeighboursObjectNorOneOverHalfTheCache(t *testing.T) {
	w := ringed(t)
	w.hold("p", "near")
	w.expect(w.get("a", "near"), "zone p 1")
	w.object.Size = w.config.CacheSize / 2
	w.expect(w.get("a", "half"), "base z 2")
	w.object.Size++
	w.expect(w.get("a", "more"), "base z 2")
	if w.holds("a", "near") || !w.holds("a", "half") || w.holds("a", "more") {
		t.Errorf("a holds %v", w.node("a").objects)
	}
}

func TestCCNKeepsWhatABaseStationHadCached(t *testing.T) {
	w := newNetwork(t, "ccn", "a-b-c-Z")
	w.hold("z", "x")
	for _, asker := range []string{"a", "c"} {
		if w.get(asker, "x"); !w.holds(asker, "x") {
			t.Errorf("%s did not keep it: %q", asker, w.log)
		}
	}
}
