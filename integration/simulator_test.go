package integration

import (
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"hopcache/internal/sim"
	"hopcache/internal/testnet"
	"hopcache/policy"
)

// The twin site: three arms and a loop, with the base station z at one end.
// Caches hold a quarter of the objects, so eviction is compared too.
const (
	twinLinks    = "abcdz bec fag eh"
	twinRequests = 300
	twinObjects  = 48
	twinSize     = 64_000
	twinCache    = 12*twinSize + twinSize/2
)

// twinCounts are shares of the requests, and messages sent by type.
type twinCounts struct {
	local, remote float64
	messages      map[string]float64
}

func (c twinCounts) total() (sum float64) {
	for _, n := range c.messages {
		sum += n
	}
	return sum
}

func (c twinCounts) String() string {
	return fmt.Sprintf("%.1f%% local and %.1f%% remote hits, %.0f messages %v", 100*c.local, 100*c.remote, c.total(), c.messages)
}

func TestSimulatorAgreesWithRealNodes(t *testing.T) {
	t.Parallel()
	schemes := []string{"adaptive", "ladder"}
	if testnet.Long() {
		schemes = policy.Schemes()
	}
	for _, scheme := range schemes {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			measured, scenario := runTwin(t, scheme)
			r, err := sim.Run(t.Context(), scenario, scheme, 1)
			if err != nil {
				t.Fatal(err)
			}
			simulated := twinCounts{r.LocalHitRatio, r.RemoteHitRatio, r.Messages}
			t.Logf("\nreal:      %v\nsimulated: %v", measured, simulated)
			local, remote := simulated.local-measured.local, simulated.remote-measured.remote
			if r.Requests != twinRequests || max(math.Abs(local), math.Abs(remote), math.Abs(local+remote)) > 0.05 {
				t.Error("the hit ratios differ by more than 5 points")
			}
			if math.Abs(simulated.total()-measured.total()) > 0.15*measured.total() {
				t.Error("the messages differ by more than 15%")
			}
		})
	}
}

// runTwin drives real nodes, and returns the scenario that repeats their
// requests at the times when they were made.
func runTwin(t *testing.T, scheme string) (twinCounts, *sim.Scenario) {
	m := newMesh(t, testnet.IPv4, twinLinks, "z").start("peer.scheme="+scheme, fmt.Sprint("cache.max_size=", twinCache, "B"))
	start, sc := time.Now(), sim.Default()
	names := slices.Sorted(maps.Keys(m.nodes))
	clients, browsers := names[:len(names)-1], map[string]*http.Client{}
	for _, name := range clients {
		browsers[name] = m.nodes[name].Client()
		testnet.Wait(t, time.Minute, name+" to know of a base station", func() bool {
			return slices.ContainsFunc(slices.Collect(maps.Values(m.nodes[name].Peers())), func(p testnet.Peer) bool { return p.Base })
		})
	}
	for _, name := range names {
		sc.Stations = append(sc.Stations, sim.Station{Name: name, Base: name == "z", Cache: twinCache})
	}
	for chain := range strings.FieldsSeq(twinLinks) {
		for i := range len(chain) - 1 {
			sc.Links = append(sc.Links, []string{chain[i : i+1], chain[i+1 : i+2]})
		}
	}
	sc.Objects = []sim.Objects{{Count: twinObjects, Size: twinSize, TTL: time.Hour}}
	// The emulated radio is a bridge, with next to no air time.
	sc.Radio.Rate, sc.Radio.BroadcastRate, sc.Radio.FrameTime = 10_000, 10_000, time.Microsecond
	sc.Peer.ServeStale = true

	counts := twinCounts{messages: map[string]float64{}}
	countMessages := func(sign int) time.Duration {
		for _, n := range m.nodes {
			for kind, sent := range meshCounts(t, n).Sent {
				counts.messages[kind] += float64(sign * sent)
			}
		}
		return time.Since(start)
	}
	// Hellos are frequent at first, and the processes did not start together.
	// The requests of the warm-up give both time to even out, and fill the caches.
	rng := rand.New(rand.NewPCG(1, 2))
	popular, pace := rand.NewZipf(rng, 1.1, 4, twinObjects-1), time.NewTicker(25*time.Millisecond)
	defer pace.Stop()
	for i := -twinRequests / 2; i < twinRequests; i++ {
		if i == 0 {
			sc.WarmUp = countMessages(-1)
		}
		<-pace.C
		r := sim.Request{At: time.Since(start), Station: clients[rng.IntN(len(clients))], Object: int(popular.Uint64())}
		sc.Requests = append(sc.Requests, r)
		switch detail := twinGet(t, browsers[r.Station], fmt.Sprintf("%s/%d?size=%d&cc=max-age=3600", m.origin.URL, r.Object, twinSize)); {
		case i < 0 || detail == "base":
		case detail == "local":
			counts.local += 1.0 / twinRequests
		default:
			counts.remote += 1.0 / twinRequests
		}
	}
	sc.Duration = countMessages(1)
	return counts, sc
}

// twinGet fetches an object, and returns the detail of its Cache-Status.
func twinGet(t *testing.T, browser *http.Client, url string) string {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, http.NoBody)
	if err != nil {
		t.Fatal(err)
	}
	resp, err := browser.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if size, err := io.Copy(io.Discard, resp.Body); err != nil || size != twinSize {
		t.Fatalf("%s: %s, %d bytes, %v", url, resp.Status, size, err)
	}
	return testnet.ParseCacheStatus(resp.Header).Detail
}
