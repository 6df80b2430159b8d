package integration

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"testing"

	"hopcache/internal/testnet"
)

func TestLargeObjectCrossesTwoNodesInLittleMemory(t *testing.T) {
	const size, limit = 200 << 20, 100 << 20
	film := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{1}), size) }
	digest := func(r io.Reader) []byte {
		sum := sha256.New()
		if _, err := io.Copy(sum, r); err != nil {
			t.Fatal(err)
		}
		return sum.Sum(nil)
	}
	want := digest(film())

	host := testnet.Loopback(t)
	origin := host.StartOrigin(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Content-Length", fmt.Sprint(size))
		w.Header().Set("ETag", `"film"`)
		_, _ = io.Copy(w, film()) // the client checks what arrives
	}))
	a, b := host.StartNode("a", "uplink.mode=on"), host.StartNode("b", "uplink.mode=off")
	b.WaitPeer("a")
	fetch := func(n *testnet.Node, source string) {
		t.Helper()
		resp, err := n.Client().Get(origin.URL + "/film")
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		if got := testnet.ParseCacheStatus(resp.Header).Detail; got != source || !bytes.Equal(digest(resp.Body), want) {
			t.Fatalf("node %s: %s from %q, want the film from %q", n.Name, resp.Status, got, source)
		}
	}
	fetch(a, "origin")
	origin.Stop()
	fetch(b, "zone")
	fetch(a, "local")

	for _, n := range []*testnet.Node{a, b} {
		_, peak := n.Memory(t)
		t.Logf("node %s peaked at %d MiB resident", n.Name, peak>>20)
		if peak >= limit && os.Getenv("HOPCACHE_TEST_RACE") != "1" { // the detector has memory of its own
			t.Errorf("node %s went over %d MiB", n.Name, limit>>20)
		}
	}
}
