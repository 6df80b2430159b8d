package integration

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"hopcache/internal/testnet"
)

// changingObjects serves /churn/N in a new version now and then, some with no
// length and some to be revalidated at each use. The ETag names the body.
func changingObjects() http.Handler {
	var requests atomic.Int64
	mux := http.NewServeMux()
	mux.Handle("/", testnet.Objects)
	mux.HandleFunc("/churn/{n}", func(w http.ResponseWriter, r *http.Request) {
		n, _ := strconv.Atoi(r.PathValue("n"))
		etag := fmt.Sprintf(`"%d-%d"`, n, requests.Add(1)/200)
		w.Header().Set("ETag", etag)
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Cache-Control", []string{"max-age=600", "no-cache", "max-age=1"}[n%3])
		body := testnet.Body(etag, churnSize(n))
		if n%5 == 0 {
			_, _ = w.Write(body) // the node may have been killed
		} else {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
		}
	})
	return mux
}

const churnObjects = 60 // about twice what a keeper can hold

func churnSize(n int) int { return 500 + n*n*n*3 }

// churn makes one request, whole or for a range. Only a cut connection is an
// excuse for anything but the right bytes.
func churn(ctx context.Context, t *testing.T, client *http.Client, origin string, random *rand.Rand) (whole bool) {
	n := random.IntN(churnObjects)
	from, to := 0, churnSize(n)
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprint(origin, "/churn/", n), nil)
	if random.IntN(2) == 0 {
		from = random.IntN(to)
		to = from + 1 + random.IntN(to-from)
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, to-1))
	}
	resp, err := client.Do(req)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	got, err := io.ReadAll(resp.Body)
	etag := resp.Header.Get("ETag")
	want := testnet.Body(etag, churnSize(n))
	if resp.StatusCode == http.StatusPartialContent {
		want = want[from:to]
	}
	if !strings.HasPrefix(etag, fmt.Sprintf(`"%d-`, n)) || !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
		t.Errorf("object %d, %s: %s with %d wrong bytes, ETag %s, %s",
			n, req.Header.Get("Range"), resp.Status, len(got), etag, resp.Header.Get("Cache-Status"))
	}
	return err == nil
}

func TestKilledUnderLoad(t *testing.T) {
	kills := 8
	if testnet.Long() {
		kills = 200
	}
	host := testnet.Loopback(t)
	k := newKeeper(t, host, host.StartOrigin(changingObjects())).startAndPin()
	client := k.Client()
	random := rand.New(rand.NewPCG(1, 1))
	var served atomic.Int64
	for round := 0; round < kills && !t.Failed(); round++ {
		ctx, cancel := context.WithCancel(t.Context())
		var load sync.WaitGroup
		for range 6 {
			own := rand.New(rand.NewPCG(random.Uint64(), 1))
			load.Go(func() {
				for ctx.Err() == nil {
					if churn(ctx, t, client, k.origin.URL, own) {
						served.Add(1)
					}
				}
			})
		}
		// The moment is the input under test. Some long rounds reach the index's commit.
		moment := time.Duration(random.IntN(300)) * time.Millisecond
		if round%20 == 19 {
			moment = 4900*time.Millisecond + moment/3
		}
		time.Sleep(moment)
		k.Kill()
		cancel()
		load.Wait()
		k.Start()
		k.wantKeysAndPins()
	}
	t.Logf("%d replies checked across %d kills", served.Load(), kills)
	if served.Load() < int64(kills) {
		t.Error("there was no load")
	}
	k.stopAndAudit()
}

func TestObjectSurvivesAKillStraightAfterItsFetch(t *testing.T) {
	host := testnet.Loopback(t)
	k := newKeeper(t, host, host.StartOrigin(testnet.Objects))
	k.Start()
	k.get("/new", 200_000, "origin")
	k.Kill()
	k.Start()
	k.get("/new", 200_000, "local")
}
