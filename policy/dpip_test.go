package policy

import "testing"

// fullCache names the object that it will evict next.
type fullCache struct {
	Cache
	victim string
}

func (c fullCache) NextVictim() (Key, bool) { return keyOf(c.victim), true }

func TestDPIPPullsAndAsksTheServerWhenTheTimerRunsOut(t *testing.T) {
	w := newNeighbourhood(t, "dpip", "p-a-b-Z")
	r := w.get("a", "x")
	w.expect(r, "base z 2")
	w.expectLog("a query *", "a fetch b", "b fetch z")
	if r.took < w.node("a").cfg.HopTime {
		t.Errorf("it waited only %v", r.took)
	}
}

func TestDPIPPullFindsACopyThatWasNeverAnnounced(t *testing.T) {
	w := newNeighbourhood(t, "dpip", "p-a-b-Z")
	w.hold("p", "x")
	w.expect(w.get("a", "x"), "zone p 1")
	w.expectLog("a query *", "p hit a", "a fetch p")
}

func TestDPIPPullIsAnImplicitPush(t *testing.T) {
	w := newNeighbourhood(t, "dpip", "p-a-b-Z")
	w.expect(w.get("a", "x"), "base z 2")
	w.expect(w.get("p", "x"), "zone a 1")
	w.expectLog("p fetch a")
	w.expectCopies("a", "x", 1) // a direct request is a push too
}

func TestDPIPPullNamesTheItemThatWillBeReplaced(t *testing.T) {
	w := newNeighbourhood(t, "dpip", "p-a-b-Z")
	w.expect(w.get("a", "y"), "base z 2")
	a := w.node("a")
	a.cache = fullCache{a, "y"}
	w.expect(w.get("a", "x"), "base z 2")
	w.evict("a", "y")
	w.get("p", "y")
	if w.log[0] != "p query *" {
		t.Errorf("p still took a for a holder: %q", w.log)
	}
}

func TestDPIPOnlyTheZonesEdgeRefersBeyondIt(t *testing.T) {
	w := newNetwork(t, "dpip", "p-c-b-a-d-e-f-Z p-Y")
	w.expect(w.get("p", "x"), "base y 1") // b and c hear of it, and a does not
	w.expect(w.get("a", "x"), "peer p 3")
	if w.count("c hit b") != 1 || w.count("b hit a") != 1 { // b passes c's on, and sends none of its own
		t.Errorf("log: %q", w.log)
	}
}

func TestDPIPRelayRedirectsToItsBuddy(t *testing.T) {
	w := newNeighbourhood(t, "dpip", "a-b-c-d-Z c-p")
	w.expect(w.get("p", "x"), "base z 3")
	w.expect(w.get("a", "x"), "peer p 3")
	w.expectLog("a query *", "a fetch b", "b fetch c", "c fetch p")
}

// The CLIR paper blames this for DPIP's timeouts. Here a wrong belief costs one exchange.
func TestDPIPBelievesARequestThatFailed(t *testing.T) {
	w := newNeighbourhood(t, "dpip", "p-a-b-Z")
	w.originDown = true
	w.expect(w.get("a", "x"), "none")
	w.originDown = false
	w.expect(w.get("p", "x"), "base z 3")
	if w.log[0] != "p fetch a" || w.node("p").Snapshot().RedirectMisses != 1 {
		t.Errorf("log: %q", w.log)
	}
}
