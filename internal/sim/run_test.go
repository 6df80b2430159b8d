package sim

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"testing"
	"time"

	"hopcache/policy"
)

func mustRun(t testing.TB, sc *Scenario, scheme string, seed uint64) Result {
	t.Helper()
	r, err := Run(t.Context(), sc, scheme, seed)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// chain is a line of stations with the only base station last, and one object.
func chain(size Size, names ...string) *Scenario {
	sc := Default()
	sc.Duration, sc.Objects = 2*time.Minute, []Objects{{Count: 1, Size: size, TTL: time.Minute}}
	for i, name := range names {
		sc.Stations = append(sc.Stations, Station{Name: name, Cache: 64 << 20})
		if i > 0 {
			sc.Links = append(sc.Links, []string{names[i-1], name})
		}
	}
	sc.Stations[len(names)-1] = Station{Name: names[len(names)-1], Base: true}
	return sc
}

func TestScriptedRequestsClimbTheLadder(t *testing.T) {
	sc := chain(1000, "a", "b", "c", "d", "base")
	sc.Requests = []Request{
		{At: 20 * time.Second, Station: "a"},  // the origin
		{At: 30 * time.Second, Station: "a"},  // its own cache
		{At: 40 * time.Second, Station: "b"},  // a's cache
		{At: 100 * time.Second, Station: "a"}, // every copy has expired
	}
	r := mustRun(t, sc, "ladder", 1)
	if r.ServedRatio != 1 || r.LocalHitRatio != 0.25 || r.RemoteHitRatio != 0.25 || r.OriginRatio != 0.5 || r.UplinkBytes != 2000 || r.FetchesSent != 9 {
		t.Errorf("result = %+v", r)
	}
}

func TestTransferTakesItsAirTimeAndEnergy(t *testing.T) {
	const size = 3_000_000
	sc := chain(size, "a", "b", "base")
	sc.WarmUp, sc.Requests = 19*time.Second, []Request{{At: 20 * time.Second, Station: "a"}}
	r := mustRun(t, sc, "none", 1)
	// The two hops share the air. Each segment has half an acknowledgement.
	segments := 2 * float64(size) / segmentPayload
	air := segments * (airTime(segmentPayload+segmentHeader*3/2, sc.Radio.Rate) + sc.Radio.FrameTime*3/2).Seconds()
	near(t, "delay over air time", r.MeanDelay/1000/air, 1.02, 0.03)
	energy := segments * (2.4*(segmentPayload+segmentHeader*1.5) + 810*1.5)
	near(t, "energy over the model's", r.Energy["transfers"]*1000/energy, 1.01, 0.02)

	sc.Timeout = time.Second
	if late := mustRun(t, sc, "none", 1); late.ServedRatio != 0 || late.BytesPerNode > r.BytesPerNode/2 {
		t.Errorf("a transfer that timed out went on: %+v", late)
	}
}

func TestConcurrentRequestsShareOneOriginFetch(t *testing.T) {
	sc := chain(500_000, "a", "base")
	sc.Stations = append(sc.Stations, Station{Name: "b", Cache: 1 << 20})
	sc.Links = append(sc.Links, []string{"b", "base"})
	sc.Uplink = Uplink{Delay: 100 * time.Millisecond, Rate: 2}
	for _, station := range []string{"a", "a", "b"} {
		sc.Requests = append(sc.Requests, Request{At: 20 * time.Second, Station: station})
	}
	r := mustRun(t, sc, "simplecache", 1)
	if r.ServedRatio != 1 || r.UplinkBytes != 500_000 || r.FetchesSent != 2 {
		t.Errorf("result = %+v", r)
	}
	near(t, "delay on a 2 Mbit/s uplink", r.MeanDelay, 2110, 30)
}

func TestFlatBatteriesStopDevices(t *testing.T) {
	changes := []string{"duration=10m", "warm_up=5m", "devices.count=8", "objects.size=1KB", "objects.max_size=1KB", "radio.range=1000"}
	if r := mustRun(t, mustLoad(t, "museum", changes...), "adaptive", 1); r.FlatBatteries != 0 || r.ServedRatio < 0.95 {
		t.Errorf("with full batteries: %+v", r)
	}
	changes = append(changes, "devices.battery=0.05", "devices.idle_power=0", "workload.interval=1s")
	if r := mustRun(t, mustLoad(t, "museum", changes...), "adaptive", 1); r.FlatBatteries != 8 || r.ServedRatio != 0 {
		t.Errorf("with batteries that the radio drains: %+v", r)
	}
}

// rough is a small, fast and lossy network with small caches, where every path of the driver runs.
func rough(t *testing.T) *Scenario {
	return mustLoad(t, "museum", "duration=150s", "warm_up=20s", "timeout=3s", "devices.count=14", "devices.cache=400KB",
		"objects.count=12", "objects.size=1KB", "objects.max_size=150KB", "objects.ttl=1m", "stations.cache=300KB",
		"mobility.pause=10s", "mobility.max_speed=4", "mobility.group=1", "radio.loss=0.1", "radio.range=40", "workload.interval=5s")
}

func TestEverySchemeRepeatsAndLeavesNothingBehind(t *testing.T) {
	sc, requests := rough(t), 0.0
	for _, scheme := range policy.Schemes() {
		w, err := newWorld(sc, scheme, 7)
		if err != nil {
			t.Fatal(err)
		}
		for w.step(sc.Duration + sc.Timeout) {
		}
		r := w.result(scheme)
		if again := mustRun(t, sc, scheme, 7); !reflect.DeepEqual(r, again) {
			t.Errorf("%s differs between runs:\n%+v\n%+v", scheme, r, again)
		}
		if requests == 0 {
			requests = r.Requests
		}
		if r.Requests != requests || r.ServedRatio < 0.4 {
			t.Errorf("%s served %.2f of %v requests; the first scheme had %v", scheme, r.ServedRatio, r.Requests, requests)
		}
		near(t, scheme+": sum of sources", r.LocalHitRatio+r.RemoteHitRatio+r.OriginRatio+r.StaleRatio, r.ServedRatio, 1e-9)

		for w.step(sc.Duration + 10*sc.Timeout) {
		}
		for _, n := range w.nodes {
			var used int64
			for _, s := range n.cache.list {
				if used += s.size; !s.body.whole() {
					t.Errorf("%s: a copy never finished arriving", scheme)
				}
			}
			if open := len(n.downloads) + len(n.lookups) + len(n.fromOrigin); open > 0 || used != n.cache.used || used > n.cache.limit {
				t.Errorf("%s: %d fetches left open; %d bytes held, %d counted", scheme, open, used, n.cache.used)
			}
		}
	}
	if reflect.DeepEqual(mustRun(t, sc, "ladder", 7), mustRun(t, sc, "ladder", 8)) {
		t.Error("the seed makes no difference")
	}
}

func TestTraceClientsKeepTheirDevice(t *testing.T) {
	file := writeFile(t, "log.csv", traceHeader+",client\n0,w,1,ann\n100,x,900,ann\n110,x,900,ann\n120,y,500,bo\n130,x,900,bo\n")
	sc, err := parse("site", "radio.range = 200\n"+smallSite, []string{"workload.trace=" + file})
	if err != nil {
		t.Fatal(err)
	}
	if r := mustRun(t, sc, "simplecache", 1); r.Requests != 4 || r.ServedRatio != 1 || r.LocalHitRatio != 0.25 {
		t.Errorf("result = %+v", r)
	}
}

func TestSweepRunsEachValueAndScheme(t *testing.T) {
	e := Experiment{
		Scenario: "clir", Changes: []string{"duration=200s", "warm_up=0"}, Sweep: "devices.count=5, 15",
		Schemes: []string{"none", "clir"}, Seed: 3, Runs: 2,
	}
	report, err := e.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	sc, last := mustLoad(t, "clir", append(e.Changes, "devices.count=15")...), report.Results[3]
	if last.Sweep != "15" || last.Scheme != "clir" || last.MessagesSent != (mustRun(t, sc, "clir", 3).MessagesSent+mustRun(t, sc, "clir", 4).MessagesSent)/2 {
		t.Errorf("last row = %+v", last)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := e.Run(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("err = %v", err)
	}
}

func BenchmarkScenarios(b *testing.B) {
	for _, name := range Scenarios() {
		for _, scheme := range []string{"adaptive", "ladder", "clir", "mobeye"} {
			b.Run(name+"/"+scheme, func(b *testing.B) {
				for sc := mustLoad(b, name); b.Loop(); {
					mustRun(b, sc, scheme, 1)
				}
			})
		}
	}
}

func TestNeighboursMatchASearchOfEveryNode(t *testing.T) {
	w, err := newWorld(mustLoad(t, "dpip", "mobility.pause=0s", "mobility.min_speed=10"), "none", 1)
	if err != nil {
		t.Fatal(err)
	}
	for ; w.now < 2*time.Minute; w.now += 700 * time.Millisecond {
		for _, n := range w.nodes {
			got := n.neighbours()
			want := slices.DeleteFunc(slices.Clone(w.nodes), func(other *node) bool { return other == n || !w.inRange(n, other, 1) })
			if !slices.Equal(got, want) {
				t.Fatalf("at %v a node has %d neighbours, want %d", w.now, len(got), len(want))
			}
		}
	}
}
