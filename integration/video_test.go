package integration

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"

	"hopcache/internal/ca"
	"hopcache/internal/testnet"
)

func TestTenTabletsStartOneVideo(t *testing.T) {
	const size = 4 << 20
	film := testnet.Body("/film", size)
	for _, c := range []struct {
		name    string
		uplinks int
		secure  bool
	}{
		{"through one base station", 1, false},
		{"through one base station over HTTPS", 1, true},
		{"each with an uplink", 10, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
			names := []string{"a", "b", "c", "d", "e", "f", "g", "h", "i", "j"}
			if c.uplinks == 1 {
				names = append([]string{"base"}, names...)
			}
			hosts := radio.Add(names...)
			radio.Link(hosts...)
			for _, h := range hosts[:c.uplinks] {
				inet.Connect(h, testnet.DefaultRoute)
				inet.SetRate(h, 40e6)
			}
			origin, settings := inet.StartOrigin(testnet.Objects), []string{inet.StartDNS()}
			if c.secure {
				origin = inet.StartTLSOrigin("guide.test", testnet.Objects)
				settings = append(settings, "https.intercept=guide.test", "https.extra_roots="+origin.RootFile)
			}
			nodes := testnet.StartNodes(hosts, settings...)

			var players sync.WaitGroup
			start := make(chan struct{})
			for i := len(nodes) - 10; i < len(nodes); i++ {
				n, client := nodes[i], nodes[i].Client()
				n.WaitPeer(append(names[:i:i], names[i+1:]...)...)
				if c.secure {
					roots, err := ca.Roots([]string{exportCA(t, n)})
					if err != nil {
						t.Fatal(err)
					}
					client.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: roots}
				}
				players.Go(func() {
					<-start
					if got, err := playFromStart(client, fmt.Sprint(origin.URL, "/film?size=", size)); err != nil || !bytes.Equal(got, film) {
						t.Errorf("%s got %d bytes, %.80q: %v", n.Name, len(got), got, err)
					}
				})
			}
			close(start)
			players.Wait()

			var carried int64
			for _, h := range hosts[:c.uplinks] {
				received, _ := h.Traffic(testnet.UplinkInterface)
				carried += received.Bytes
			}
			copies := float64(carried) / size
			t.Logf("the uplink carried %.2f copies, frame headers included, for %d requests", copies, origin.Hits("/film"))
			if copies > 1.5 {
				t.Error("want about one copy")
			}
		})
	}
}

// playFromStart asks for a video as browsers do.
func playFromStart(client *http.Client, url string) ([]byte, error) {
	req, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	req.Header = http.Header{"Range": {"bytes=0-"}, "Accept-Encoding": {"identity;q=1, *;q=0"}}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	return io.ReadAll(resp.Body)
}

func TestRangesOfAColdVideoAreFetchedOnceAndShared(t *testing.T) {
	t.Parallel()
	const size, piece = 8 << 20, 1 << 20
	film := testnet.Body("/film", size)
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	hosts := radio.Add("a", "b", "base")
	radio.Link(hosts...)
	inet.Connect(hosts[2], testnet.DefaultRoute)
	origin := inet.StartOrigin(testnet.Objects)
	nodes := testnet.StartNodes(hosts)
	a, b := nodes[0], nodes[1]
	a.WaitBase("base")
	b.WaitBase("base")
	b.WaitPeer("a")

	url := fmt.Sprint(origin.URL, "/film?size=", size)
	seek := func(n *testnet.Node, from, length, missing int) {
		t.Helper()
		const headers = 2 << 10
		before := origin.BytesSent()
		r := n.Curl(url, "--range", fmt.Sprint(from, "-", from+length-1)).Want(t, http.StatusPartialContent, "").WantBody(t, film[from:from+length])
		if sent := int(origin.BytesSent() - before); sent < missing || sent > missing+headers || missing == 0 && sent > 0 {
			t.Errorf("%s asked for %d bytes at %d, of which %d were new, and the origin sent %d (%+v)", n.Name, length, from, missing, sent, r.Cache)
		}
	}
	seek(a, 0, 2, 2)
	seek(a, 5*piece, piece, piece)
	seek(a, 5*piece+1000, 1000, 0)
	seek(b, 5*piece, piece, 0)
	seek(b, 4*piece, 3*piece, 2*piece)
	seek(a, 0, size, size-3*piece-2)

	origin.Stop()
	b.Curl(url).Want(t, http.StatusOK, "").WantBody(t, film)
}
