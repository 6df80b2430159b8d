package integration

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/chromedp/chromedp"

	"hopcache/internal/testnet"
)

func TestBrowserLoadsTheGuideFromANeighbour(t *testing.T) {
	t.Parallel()
	site := guideSite(t, makeFilm(t, 24))
	for _, way := range []string{"intercepted", "front"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
			hosts := radio.Add("a", "b")
			radio.Link(hosts...)
			inet.Connect(hosts[0], testnet.DefaultRoute)
			dns, origin := inet.StartDNS(), inet.StartTLSOrigin("guide.test", site)

			// tablet starts a node and a browser, and gives the guide's address there.
			tablet := func(h *testnet.Host) (*testnet.Node, guideTab, string) {
				n := h.NewNode(h.Name, dns, "https.extra_roots="+origin.RootFile)
				if way == "front" {
					n.Config = fmt.Sprintf("[[proxy.fronts]]\nlisten = '127.0.0.1:8080'\norigin = %q\n", origin.URL)
					return n.Start(), guideTab{t, h.StartBrowser(testnet.BrowserOptions{})}, "http://localhost:8080"
				}
				n.Config = "[https]\nintercept = ['guide.test']\n"
				n.Start()
				return n, guideTab{t, h.StartBrowser(testnet.BrowserOptions{Proxy: n.URL(), Trust: exportCA(t, n)})}, origin.URL
			}

			_, tab, guide := tablet(hosts[0])
			if status, from := tab.open(guide + "/"); status != http.StatusOK || from.Detail != "origin" {
				t.Fatalf("on a: %d from %+v", status, from)
			}
			tab.want("location.href", guide+"/room1")
			tab.wantGuide()
			tab.want("fetch('/cookies').then(r => r.text())", "__Host-visitor=1")
			tab.want("watchThrough()", "ended")
			origin.Stop()

			b, tab, guide := tablet(hosts[1])
			b.WaitPeer("a")
			if status, from := tab.open(guide + "/room1"); status != http.StatusOK || from.Detail != "zone" || from.Peer != "a" {
				t.Fatalf("on b: %d from %+v", status, from)
			}
			tab.wantGuide()
			tab.want("colourAt(0)", "red")
			tab.want("colourAt(0.9)", "blue")
			tab.want("colourAt(0.5)", "green")
			tab.want("fetch('/cookies').then(r => r.status)", "504")

			if status, _ := tab.open(guide + "/room2"); status != http.StatusGatewayTimeout {
				t.Fatalf("a page that nobody holds gave %d", status)
			}
			if _, err := chromedp.RunResponse(tab.ctx, chromedp.Click(chromedp.CSS("form button"))); err != nil {
				t.Fatalf("queue the page: %v", err)
			}
			tab.want(`/is queued\s+https:.*room2/.test(document.body.innerText)`, "true")
		})
	}
}

func TestBrowserSeeksInAColdVideo(t *testing.T) {
	t.Parallel()
	film := makeFilm(t, 180)
	h, inet := testnet.NewHost(t, "a"), testnet.NewInternet(t)
	inet.Connect(h, testnet.DefaultRoute)
	inet.SetRate(h, 20e6)
	origin := inet.StartOrigin(guideSite(t, film))
	n := h.StartNode("a")
	tab := guideTab{t, h.StartBrowser(testnet.BrowserOptions{Proxy: n.URL()})}

	tab.open(origin.URL + "/room1")
	tab.want("colourAt(0.9)", "blue")
	received, _ := h.Traffic(testnet.UplinkInterface)
	t.Logf("the uplink carried %d bytes of a film of %d", received.Bytes, len(film))
	if received.Bytes > int64(len(film))/3 {
		t.Errorf("that is over a third of it")
	}
}
