package policy

import "testing"

// newNeighbourhood has zones of one hop, as in the paper of IXP and DPIP.
func newNeighbourhood(t *testing.T, scheme, chains string) *network {
	return newNetworkWith(t, Config{Scheme: scheme, Radius: 1}, chains)
}

func (w *network) expectCopies(node, object string, want int) {
	w.t.Helper()
	if got := w.node(node).Env().Copies(keyOf(object)); got != want {
		w.t.Fatalf("%s counts %d copies of %s, want %d", node, got, object, want)
	}
}

func TestIXPPushesEachCachingEventToItsZoneOnly(t *testing.T) {
	w := newNetwork(t, "ixp", "a-b-c-d-Z")
	w.expect(w.get("a", "x"), "base z 4")
	w.log = nil
	w.run(settleTime)
	w.expectLog("b index *")
	w.cut("c-d")
	w.link("d-a") // d was three hops away, and has not heard of a's copy
	w.run(forgetTime)
	w.expect(w.get("d", "x"), "base z 1")
}

func TestIXPAsksTheLastBuddyToCacheWithNoQuery(t *testing.T) {
	w := newNeighbourhood(t, "ixp", "p-a-q a-b-Z")
	w.hold("q", "x")
	w.hold("p", "x")
	w.expect(w.get("a", "x"), "zone p 1")
	w.expectLog("a fetch p", "a index *")
}

func TestIXPIndexMessageWithdrawsTheReplacedItem(t *testing.T) {
	w := newNeighbourhood(t, "ixp", "p-a-b-Z")
	w.hold("p", "y")
	w.evict("p", "y")
	w.hold("p", "x")
	w.expect(w.get("a", "y"), "base z 2")
	w.expectLog("a fetch b", "b fetch z", "a index *")
}

func TestIXPGoesStraightToTheServerIfTheBuddyHasLeftTheZone(t *testing.T) {
	w := newNeighbourhood(t, "ixp", "p-a-b-Z")
	w.hold("p", "x")
	w.cut("p-a")
	w.link("p-Z")
	w.run(forgetTime)
	w.expect(w.get("a", "x"), "base z 2")
	w.expectLog("a fetch b", "b fetch z", "a index *")
}

func TestIXPRelayRedirectsToItsBuddy(t *testing.T) {
	w := newNeighbourhood(t, "ixp", "a-b-c-Z b-p")
	w.hold("p", "x")
	w.expect(w.get("a", "x"), "peer p 2")
	w.expectLog("a fetch b", "b fetch p", "a index *")
}

func TestIXPCountsTheCopiesMadeSinceItsOwn(t *testing.T) {
	w := newNeighbourhood(t, "ixp", "p-a-q r-a-Z")
	w.hold("p", "x")
	w.hold("a", "x")
	w.expectCopies("a", "x", 0)
	w.hold("q", "x")
	w.hold("r", "x")
	w.expectCopies("a", "x", 2)
	w.evict("q", "x")
	w.hold("q", "y")
	w.expectCopies("a", "x", 1)
	w.evict("a", "x")
	w.hold("a", "x")
	w.expectCopies("a", "x", 0)
}
