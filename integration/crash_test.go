package integration

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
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

// load keeps the node busy until stop, which returns how many replies came whole.
func (k *keeper) load(random *rand.Rand) (stop func() int64) {
	ctx, cancel := context.WithCancel(k.t.Context())
	client := k.Client()
	var served atomic.Int64
	var clients sync.WaitGroup
	for range 6 {
		own := rand.New(rand.NewPCG(random.Uint64(), 1))
		clients.Go(func() {
			for ctx.Err() == nil {
				if churn(ctx, k.t, client, k.origin.URL, own) {
					served.Add(1)
				}
			}
		})
	}
	clients.Go(func() { // each revalidation rewrites the end of a pinned file
		for ctx.Err() == nil {
			for path, size := range keeperPins {
				req, _ := http.NewRequestWithContext(ctx, http.MethodGet, k.url(path, size), nil)
				req.Header.Set("Cache-Control", "max-age=0")
				if resp, err := client.Do(req); err == nil {
					resp.Body.Close()
				}
			}
		}
	})
	return func() int64 {
		cancel()
		clients.Wait()
		return served.Load()
	}
}

// killWhileStarting cuts short the recovery from the last kill.
func (k *keeper) killWhileStarting(after time.Duration) {
	args := []string{"serve", "--listen", k.Addr, "--data-dir", k.DataDir}
	for _, setting := range k.Set {
		args = append(args, "--set", setting)
	}
	cmd := exec.Command(testnet.Binary(k.t), args...)
	cmd.Env = testnet.Environ(k.t.TempDir())
	p := k.Host.Start("starting node", cmd)
	time.Sleep(after)
	p.Kill()
}

func TestKilledUnderLoad(t *testing.T) {
	kills := 8
	if testnet.Long() {
		kills = 200
	}
	host := testnet.Loopback(t)
	k := newKeeper(t, host, host.StartOrigin(changingObjects())).startAndPin()
	random := rand.New(rand.NewPCG(1, 1))
	var served int64
	for round := 0; (round < kills || served == 0 && round < 10*kills) && !t.Failed(); round++ {
		stop := k.load(random)
		// The moment is the input under test. Some long rounds reach the index's commit.
		moment := time.Duration(random.IntN(300)) * time.Millisecond
		if round%20 == 19 {
			moment = 4900*time.Millisecond + moment/3
		}
		time.Sleep(moment)
		k.Kill()
		served += stop()
		if round%4 == 3 && testnet.Isolated() { // else it would announce itself on the machine's network
			k.killWhileStarting(moment % (60 * time.Millisecond))
		}
		k.Start()
		k.wantKeysAndPins()
	}
	t.Logf("%d replies checked across %d kills", served, kills)
	if served == 0 {
		t.Error("there was no load")
	}
	k.stopAndAudit()
}

func TestClientsThatLeaveLeakNoFiles(t *testing.T) {
	host := testnet.Loopback(t)
	k := newKeeper(t, host, host.StartOrigin(changingObjects())).startAndPin()
	openFiles := func(dir string) (n int) {
		links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", k.Pid))
		for _, link := range links {
			if path, _ := os.Readlink(link); strings.HasPrefix(path, dir) {
				n++
			}
		}
		return n
	}
	if openFiles(k.DataDir) == 0 { // there is always the lock
		testnet.Unavailable(t, "cannot read a process's open files from /proc")
	}
	random := rand.New(rand.NewPCG(2, 1))
	for range 10 {
		stop, before := k.load(random), k.origin.BytesSent()
		testnet.Wait(t, time.Minute, "the cache to turn over", func() bool { return k.origin.BytesSent()-before > keeperLimit })
		stop()
	}
	testnet.Wait(t, 30*time.Second, "every object file to be closed", func() bool { return openFiles(k.cachePath("objects")) == 0 })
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
