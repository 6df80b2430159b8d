package policy

import (
	"fmt"
	"testing"
	"time"
)

// newFork is the paper's example: a and p meet at b, two hops from the server,
// and b has relayed x to p.
func newFork(t *testing.T, scheme string) *network {
	w := newNetwork(t, scheme, "a-b-c-Z p-b")
	w.expect(w.get("p", "x"), "base z 3")
	return w
}

func TestCLIRRelayInterceptsWithNoQuery(t *testing.T) {
	w := newNetwork(t, "clir", "a-b-c-Z")
	w.hold("c", "x")
	w.expect(w.get("a", "x"), "zone c 2")
	w.expectLog("a fetch b", "b fetch c")
}

func TestCLIRRouteDiscoveryCarriesTheRequest(t *testing.T) {
	w := newNetwork(t, "clir", "a-b-c-d-e-f")
	w.expect(w.get("a", "nowhere"), "none") // a failed search must not stop the next
	w.hold("d", "x")
	w.expect(w.get("a", "x"), "peer d 3")
	w.expectLog("a seek *", "b seek *", "c seek *", "d hit c", "c hit b", "b hit a", "a fetch b", "b fetch c", "c fetch d")
}

func TestCLIRRedirectsToANearerRequester(t *testing.T) {
	w := newFork(t, "clir")
	w.expect(w.get("a", "x"), "zone p 2")
	w.expectLog("a fetch b", "b fetch p")
}

func TestCLIRRedirectsToANearerResponder(t *testing.T) {
	w := newNetwork(t, "clir", "p-q-b-c-d-Z")
	w.hold("c", "x")
	w.expect(w.get("p", "x"), "peer c 3")
	w.cut("c-d")
	w.link("b-d")
	w.run(forgetTime)
	w.expect(w.get("b", "x"), "zone c 1") // c is now off the path, and p no nearer than the server
}

func TestCLIRCondition1RedirectsOnlyOnce(t *testing.T) {
	w := newNetwork(t, "clir", "a-b-c-d-e-Z p-q-b r-q")
	until := w.now + time.Hour
	redirectionCache(w, "b").known.Add(keyOf("x"), &redirection{get: location{w.node("p").cfg.ID, 2, until}})
	redirectionCache(w, "q").known.Add(keyOf("x"), &redirection{get: location{w.node("r").cfg.ID, 1, until}})
	w.hold("r", "x")
	w.get("a", "x")
	if w.count("q fetch p") != 1 || w.count("q fetch r") != 0 {
		t.Errorf("log: %q", w.log)
	}
}

func TestCLIRCondition2NeedsAKnownTTL(t *testing.T) {
	w := newNetwork(t, "clir", "a-b-c-Z p-b")
	w.originDown = true
	w.expect(w.get("p", "x"), "none")
	w.originDown = false
	w.expect(w.get("a", "x"), "base z 3")
	w.expectLog("a fetch b", "b fetch c", "c fetch z")
}

func TestCLIRCondition3aNeedsAShorterWay(t *testing.T) {
	w := newNetwork(t, "clir", "a-b-Z p-b")
	w.expect(w.get("p", "x"), "base z 2")
	w.expect(w.get("a", "x"), "base z 2")
}

func TestCLIRCondition3bRedirectsWhenTheServerIsLost(t *testing.T) {
	w := newNetwork(t, "clir", "p-b-Z")
	w.expect(w.get("p", "x"), "base z 2")
	w.cut("b-Z")
	w.run(forgetTime)
	w.expect(w.get("b", "x"), "zone p 1")
	w.expectLog("b fetch p")
}

func TestCLIRCondition3cLooksForAHolderWithNoRoute(t *testing.T) {
	w := newNetwork(t, "clir", "p-q-r-b-c-d-e-f-g-h-i-j-k-l-Z")
	w.expect(w.get("p", "x"), "base z 14")
	w.run(10 * time.Minute) // b's route to p lapses
	w.expect(w.get("b", "x"), "peer p 3")
	if w.log[0] != "b seek *" {
		t.Errorf("log: %q", w.log)
	}
}

func TestCLIRRedirectionErrorDropsTheEntryAndResumesTheRequest(t *testing.T) {
	w := newFork(t, "clir")
	w.evict("p", "x")
	w.originDown = true // so that no reply replaces the entry
	w.expect(w.get("a", "x"), "none")
	w.expectLog("a fetch b", "b fetch p", "b fetch c", "c fetch z")
	w.expect(w.get("a", "x"), "none")
	w.expectLog("a fetch b", "b fetch c", "c fetch z")
}

func TestCLIREntryLastsForTheLesserOfTTLAndMeanStay(t *testing.T) {
	for _, c := range []struct {
		ttl, stay, after time.Duration
		redirected       int
	}{
		{time.Minute, time.Hour, 50 * time.Second, 1},
		{time.Minute, time.Hour, 70 * time.Second, 0},
		{time.Hour, time.Minute, 50 * time.Second, 1},
		{time.Hour, time.Minute, 70 * time.Second, 0},
	} {
		w := newNetwork(t, "clir", "a-b-c-Z p-b")
		w.hold("b", "own")
		w.run(c.stay)
		w.evict("b", "own")
		w.object.TTL = c.ttl
		w.get("p", "x")
		w.run(c.after)
		if w.get("a", "x"); w.count("b fetch p") != c.redirected {
			t.Errorf("%+v: %q", c, w.log)
		}
	}
}

func TestCLIRRedirectionCacheGivesUpUnknownTTLsFirst(t *testing.T) {
	w := newFork(t, "clir")
	relay := func(prefix string, count int) {
		for i := range count {
			w.get("p", fmt.Sprint(prefix, i))
		}
	}
	s := redirectionCache(w, "b")
	w.originDown = true
	relay("failed", 2*redirectionEntries)
	if !s.known.Contains(keyOf("x")) || s.known.Len()+s.unknown.Len() != redirectionEntries {
		t.Fatalf("%d known and %d unknown", s.known.Len(), s.unknown.Len())
	}
	w.originDown = false
	relay("served", redirectionEntries)
	if s.known.Contains(keyOf("x")) || s.known.Len() != redirectionEntries || s.unknown.Len() != 0 {
		t.Errorf("%d known and %d unknown", s.known.Len(), s.unknown.Len())
	}
}

func TestCLIRMiddleNodeKeepsACopyFromFourHopsUp(t *testing.T) {
	for chain, want := range map[string]string{"a-b-c-Z": "a", "a-b-c-d-Z": "ac", "a-b-c-d-e-f-Z": "ad"} {
		w, got := newNetwork(t, "clir", chain), ""
		w.get("a", "x")
		for _, d := range w.nodes {
			if w.holds(d.name, "x") {
				got += d.name
			}
		}
		if got != want {
			t.Errorf("%s: %q hold it, want %q", chain, got, want)
		}
	}
}

func TestCLIRRelaysNoteTheNearestOfEndsAndMiddle(t *testing.T) {
	for relay, want := range map[string]string{"b": "zone a 1", "d": "zone e 1", "f": "zone e 1", "h": "zone s 1"} {
		w := newNetwork(t, "clir", "a-b-c-d-e-f-g-h-s-y-Z")
		w.hold("s", "x")
		w.expect(w.get("a", "x"), "peer s 8")
		w.cut("s-y") // with no server to head for, only the entry can lead to a copy
		w.run(forgetTime)
		w.expect(w.get(relay, "x"), want)
		if len(w.log) != 1 {
			t.Errorf("%s: %q", relay, w.log)
		}
	}
}

func redirectionCache(w *network, node string) *clir { return w.node(node).scheme.(*clir) }
