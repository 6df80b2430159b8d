package policy

import (
	"testing"
	"time"
)

const (
	settleTime = 100 * time.Millisecond // for messages on their way to arrive
	forgetTime = 100 * time.Second      // for routes to notice a cut link
)

func TestEachSchemeEvictsByItsPapersRule(t *testing.T) {
	for scheme, rule := range map[string]string{
		"ladder": "w", "ccn": "ccn", "ixp": "ixp", "dpip": "ixp", "clir": "lru", "simplecache": "lru", "nc": "lru", "mobeye": "lru",
		"simplesearch": "tds_t", "coop": "coop", "cachedata": "sxo", "cachepath": "sxo", "hybridcache": "sxo",
	} {
		if got := Eviction(scheme); got != rule {
			t.Errorf("%s evicts by %s, want %s", scheme, got, rule)
		}
	}
}

func TestNoneKeepsNothingAndSimpleCacheSharesNothing(t *testing.T) {
	for scheme, keeps := range map[string]bool{"none": false, "simplecache": true} {
		w := newNetwork(t, scheme, "a-b-Z")
		w.hold("b", "x")
		w.expect(w.get("a", "x"), "base z 2")
		w.expectLog("a fetch b", "b fetch z")
		if w.holds("a", "x") != keeps {
			t.Errorf("%s: kept = %v", scheme, !keeps)
		}
	}
}

func TestNCBroadcastsOnceToDirectNeighbours(t *testing.T) {
	w := newNetwork(t, "nc", "q-p-a-b-Z")
	w.hold("p", "near")
	w.expect(w.get("a", "near"), "zone p 1")
	w.expectLog("a query *", "p hit a", "a fetch p")
	if !w.holds("a", "near") {
		t.Error("a neighbour's object was not kept")
	}
	w.hold("q", "far")
	w.expect(w.get("a", "far"), "base z 2")
	w.expectLog("a query *", "a fetch b", "b fetch z")
}

func TestMobEyeFloodsBeyondTheZoneAndConfirmsToTheFirstAck(t *testing.T) {
	w := newNetwork(t, "mobeye", "p-q-r-a-b-c-d-Z")
	w.hold("p", "x")
	w.expect(w.get("a", "x"), "peer p 3")
	if w.run(settleTime); w.count("z hit") != 1 || w.count("a fetch") != 1 {
		t.Errorf("log: %q", w.log)
	}
}

func TestMobEyeTakesFourMessagesEvenToTheServer(t *testing.T) {
	w := newNetwork(t, "mobeye", "a-Z")
	w.expect(w.get("a", "x"), "base z 1")
	w.expectLog("a query *", "z hit a", "a fetch z") // the reply is the fourth
}

func TestSimpleSearchFloodsOnlyWithNoRouteToAServer(t *testing.T) {
	w := newNetwork(t, "simplesearch", "p-q-r-a-Z")
	w.hold("p", "x")
	w.hold("p", "y")
	w.expect(w.get("a", "x"), "base z 1")
	w.expectLog("a fetch z")
	w.cut("a-Z")
	w.run(forgetTime)
	w.expect(w.get("a", "y"), "peer p 3")
	w.expectLog("a query *", "r query *", "q query *", "p hit q", "q hit r", "r hit a", "a fetch r", "r fetch q", "q fetch p")
}

func TestSimpleSearchLimitsItsHops(t *testing.T) {
	w := newNetwork(t, "simplesearch", "a-b-c-d-e-f-g-h-i-j")
	w.hold("i", "x")
	w.hold("j", "y")
	w.expect(w.get("a", "x"), "peer i 8")
	w.expect(w.get("a", "y"), "none")
}

func TestSimpleSearchAdmitsOnlyFromAServerOrFiveHopsAway(t *testing.T) {
	w := newNetwork(t, "simplesearch", "a-b-c-d-e-f-Z")
	w.hold("e", "four")
	w.hold("f", "five")
	w.expect(w.get("a", "four"), "peer e 4")
	w.expect(w.get("a", "five"), "peer f 5")
	w.expect(w.get("f", "served"), "base z 1")
	if w.holds("a", "four") || !w.holds("a", "five") || !w.holds("f", "served") {
		t.Errorf("a holds %v, and f %v", w.node("a").objects, w.node("f").objects)
	}
}

func TestCoopFloodsItsZoneBeforeTheServer(t *testing.T) {
	w := newNetwork(t, "coop", "r-q-p-a-Z")
	w.hold("q", "x")
	w.hold("r", "y")
	w.expect(w.get("a", "x"), "zone q 2")
	w.expect(w.get("a", "y"), "base z 1")
	w.expectLog("a query *", "p query *", "a fetch z")
}

func TestCoopAsksARecentRequesterWithNoFlood(t *testing.T) {
	w := newFork(t, "coop")
	w.expect(w.get("b", "x"), "zone p 1")
	w.expectLog("b fetch p")
	w.expectCopies("b", "x", 1) // which makes b's a secondary copy
}

func TestCoopEntriesLastForTheMeanTTL(t *testing.T) {
	w := newFork(t, "coop")
	w.run(w.object.TTL + time.Second)
	w.hold("p", "x")
	if w.get("b", "x"); w.log[0] != "b query *" {
		t.Errorf("log: %q", w.log)
	}
}

func TestCacheDataRelayKeepsWhatSeveralNeighboursAskFor(t *testing.T) {
	w := newFork(t, "cachedata")
	if w.holds("b", "x") {
		t.Error("b kept it after one request")
	}
	w.expect(w.get("a", "x"), "base z 3")
	if w.holds("c", "x") {
		t.Error("c kept it, though both requests came through b")
	}
	w.evict("a", "x")
	w.expect(w.get("a", "x"), "zone b 1")
}

func TestCachePathRedirectsOnlyToANearerRequester(t *testing.T) {
	w := newFork(t, "cachepath")
	w.expect(w.get("a", "x"), "zone p 2")
	w.expectLog("a fetch b", "b fetch p")
	if w.holds("b", "x") {
		t.Error("the relay kept the object")
	}
	w.expect(w.get("c", "x"), "base z 1")
}

func TestCachePathKeepsAWrongPathUntilItsTTL(t *testing.T) {
	w := newFork(t, "cachepath")
	w.evict("p", "x")
	w.originDown = true
	for range 2 {
		w.get("a", "x")
		w.expectLog("a fetch b", "b fetch p", "b fetch c", "c fetch z")
	}
	w.run(w.object.TTL)
	w.get("a", "x")
	w.expectLog("a fetch b", "b fetch c", "c fetch z")
}

func TestHybridCacheKeepsSmallObjectsAtRelays(t *testing.T) {
	w := newNetwork(t, "hybridcache", "a-b-Z")
	w.get("a", "large")
	w.object.Size = w.config.CacheSize / smallShare
	if w.get("a", "small"); w.holds("b", "large") || !w.holds("b", "small") {
		t.Errorf("b holds %v", w.node("b").objects)
	}
}

func TestHybridCacheNotesAPathThatLastsAndSavesOverTwoHops(t *testing.T) {
	for _, c := range []struct {
		chains string
		ttl    time.Duration
		want   string
	}{
		{"a-b-c-d-e-Z p-b", time.Hour, "zone p 2"},
		{"a-b-c-d-e-Z p-b", 2000 * time.Second, "base z 5"},
		{"a-b-c-d-Z p-b", time.Hour, "base z 4"},
	} {
		w := newNetwork(t, "hybridcache", c.chains)
		w.object.TTL = c.ttl
		w.get("p", "x")
		w.expect(w.get("a", "x"), c.want)
		// An object whose path was noted is kept when it next passes.
		if w.holds("b", "x") != (c.want == "zone p 2") {
			t.Errorf("%+v: b holds %v", c, w.node("b").objects)
		}
	}
}
