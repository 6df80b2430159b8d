package integration

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"testing"

	"hopcache/internal/testnet"
)

// The workload has the shape of a web server's log: a few objects get most
// requests, and a few hold most bytes. internal/bench replays real logs.
func TestWMissesLessThanLRU(t *testing.T) {
	const objects, requests = 400, 3000
	random := rand.New(rand.NewPCG(1, 1))
	sizes, total := make([]int, objects), 0
	for i := range sizes {
		sizes[i] = int(min(math.Exp(8.5+1.6*random.NormFloat64()), 200_000))
		total += sizes[i]
	}
	misses := func(rule string) (n int) {
		host := testnet.Loopback(t)
		origin := host.StartOrigin(testnet.Objects)
		client := host.StartNode("a", "cache.eviction="+rule, fmt.Sprintf("cache.max_size=%dB", total/20)).Client()
		popular := rand.NewZipf(rand.New(rand.NewPCG(2, 1)), 1.2, 4, objects-1)
		for range requests {
			i := popular.Uint64()
			resp, err := client.Get(fmt.Sprintf("%s/%d?size=%d", origin.URL, i, sizes[i]))
			if err != nil {
				t.Fatal(err)
			}
			got, err := io.Copy(io.Discard, resp.Body)
			resp.Body.Close()
			if err != nil || got != int64(sizes[i]) {
				t.Fatalf("%s with %d of %d bytes: %v", resp.Status, got, sizes[i], err)
			}
		}
		for i := range objects {
			n += origin.Hits(fmt.Sprint("/", i))
		}
		return n
	}
	w, lru := misses("w"), misses("lru")
	t.Logf("W missed %d times, LRU %d", w, lru)
	if 4*w > 3*lru {
		t.Error("W should have at most three quarters of LRU's misses")
	}
}
