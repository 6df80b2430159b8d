package integration

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"

	"hopcache/internal/testnet"
)

// startHostingNode starts a node that serves the guests, and returns its address as they see it.
func startHostingNode(radio *testnet.Radio, host *testnet.Host, guests []*testnet.Host, set ...string) (*testnet.Node, string) {
	var allow []string
	for _, g := range guests {
		allow = append(allow, radio.Addr(g))
	}
	n := host.NewNode(host.Name, append(set, "proxy.allow="+strings.Join(allow, ","))...)
	n.Addr = "0.0.0.0:0"
	_, port, _ := net.SplitHostPort(n.Start().Addr)
	return n, "http://" + net.JoinHostPort(radio.Addr(host), port)
}

func TestGuestsShareOnlyWhatIsPublic(t *testing.T) {
	t.Parallel()
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	hosts := radio.Add("node", "ann", "ben", "stranger")
	radio.Link(hosts...)
	inet.Connect(hosts[0], testnet.DefaultRoute)
	origin := inet.StartOrigin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "" {
			t.Error("the proxy's password reached the origin")
		}
		who := r.Header.Get("X-Who")
		w.Header().Set("Content-Type", "text/html")
		w.Header().Set("Cache-Control", "max-age=600")
		switch r.URL.Path {
		case "/secret/private":
			w.Header().Set("Cache-Control", "private, max-age=600")
		case "/secret/no-store":
			w.Header().Set("Cache-Control", "no-store")
		case "/secret/vary":
			w.Header().Set("Vary", "Cookie")
		case "/secret/heuristic":
			w.Header().Del("Cache-Control")
			w.Header().Set("Last-Modified", "Mon, 01 Jan 2001 00:00:00 GMT")
		case "/secret/set-cookie":
			w.Header().Set("Set-Cookie", "user="+who)
			who = "anyone"
		}
		fmt.Fprint(w, "for ", who)
	}))
	node, address := startHostingNode(radio, hosts[0], hosts[1:3], "proxy.password=open sesame")
	ann, ben, stranger := hosts[1], hosts[2], hosts[3]
	get := func(h *testnet.Host, url string, args ...string) *testnet.Response {
		return h.Curl(url, append(args, "--proxy", address, "--noproxy", "", "--proxy-user", "any:open sesame", "-H", "X-Who: "+h.Name)...)
	}

	get(stranger, origin.URL).Want(t, 403, "")
	stranger.Curl(address+"/setup").Want(t, 403, "")
	get(ann, origin.URL+"/public").Want(t, 200, "origin")
	get(ben, origin.URL+"/public").Want(t, 200, "local")
	// Neither a hit nor a tunnel gets round the password.
	for _, args := range [][]string{nil, {"--proxy-user", "any:wrong"}, {"--proxytunnel"}} {
		if r := ben.Curl(origin.URL+"/public", append(args, "--proxy", address)...); r.Status != 407 {
			t.Errorf("with %q: %v", args, r)
		}
	}

	for path, field := range map[string]string{
		"private": "X-None", "no-store": "X-None", "set-cookie": "X-None",
		"vary": "Cookie", "heuristic": "Cookie", "authorized": "Authorization",
	} {
		check := func(h *testnet.Host) {
			r := get(h, origin.URL+"/secret/"+path, "-H", field+": "+h.Name)
			got := string(r.Body) + r.Header.Get("Set-Cookie")
			for _, other := range hosts {
				if !r.OK() || other != h && strings.Contains(got, other.Name) {
					t.Errorf("%s: %s got %q: %v", path, h.Name, got, r)
				}
			}
		}
		// At once, so that requests may be merged; then in turn, after the node's own.
		var together sync.WaitGroup
		for _, h := range hosts[:3] {
			together.Go(func() { check(h) })
		}
		together.Wait()
		for _, h := range hosts[:3] {
			check(h)
		}
	}

	history := hosts[0].Curl(node.URL()+"/api/requests").Want(t, 200, "")
	if text := string(history.Body); !strings.Contains(text, "/secret/private") || !strings.Contains(text, radio.Addr(ann)) {
		t.Errorf("the node's own device lacks the history: %s", text)
	}
	for path, want := range map[string]int{
		"/": 200, "/setup": 200, "/proxy.pac": 200, "/healthz": 200, "/metrics": 200, "/api/status": 200, "/api/series": 200,
		"/api/requests": 403, "/api/cache": 403, "/api/prefetch": 403,
	} {
		direct := ben.Curl(address+path).Want(t, want, "")
		for _, r := range []*testnet.Response{direct, get(ben, address+path), get(ben, node.URL()+path), get(ben, node.URL()+path, "--proxytunnel")} {
			if text := string(r.Body); strings.Contains(text, "/secret") || strings.Contains(text, radio.Addr(ann)) || strings.Contains(text, "sesame") || want != 200 && r.OK() {
				t.Errorf("a guest got %s: %s", r.URL, text)
			}
		}
	}
	get(ben, address+"/setup").Want(t, 200, "") // a manual proxy setting sends even this through the proxy
	ben.Curl(address+"/api/purge", "--json", `{"all":true}`).Want(t, 403, "")
	get(ben, origin.URL+"/public").Want(t, 200, "local")
}

// The guest has only the address in the QR code, and no uplink of its own.
func TestGuestBrowsesByPAC(t *testing.T) {
	t.Parallel()
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	hosts := radio.Add("node", "tablet")
	radio.Link(hosts...)
	inet.Connect(hosts[0], testnet.DefaultRoute)
	origin := inet.StartOrigin(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<h1>Room 4</h1>") }))
	_, address := startHostingNode(radio, hosts[0], hosts[1:])

	tab := openConsoleTab(t, hosts[1], chromedp.Flag("proxy-pac-url", address+"/proxy.pac"))
	tab.do(chromedp.EmulateViewport(768, 1024, chromedp.EmulateMobile), chromedp.Navigate(address))
	tab.see("#summary", "Online")
	if links := tab.eval(`document.querySelector("nav").innerText`); links != "Overview\nSet up" {
		t.Errorf("a guest is offered %q", links)
	}
	tab.press("nav a", "Set up")
	tab.see("figure", address+"/proxy.pac")
	tab.inspect("guest", 768)
	tab.do(chromedp.Navigate(origin.URL))
	tab.see("h1", "Room 4")
}

func TestConsoleIsClosedToPeersAndOtherSites(t *testing.T) {
	t.Parallel()
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	hosts := radio.Add("base", "peer")
	radio.Link(hosts...)
	inet.Connect(hosts[0], testnet.DefaultRoute)
	// Even where the operator lets peers reach the base station's other services.
	base, address := startHostingNode(radio, hosts[0], hosts[:1], "uplink.relay_allow=127.0.0.0/8,"+radio.Addr(hosts[0]))
	service := hosts[0].StartOriginAt("127.0.0.1:0", testnet.Objects)
	peer := hosts[1].StartNode("peer", "uplink.mode=off")
	peer.WaitBase("base")
	wide := hosts[0].StartOriginAt(radio.Addr(hosts[0])+":0", testnet.Objects)
	peer.Curl(wide.URL+"/open").Want(t, 200, "base")
	base.Curl(service.URL+"/kept").Want(t, 200, "origin")

	for _, console := range []string{address, base.URL()} {
		for _, args := range [][]string{nil, {"--proxytunnel"}} {
			if r := peer.Curl(console+"/healthz", args...); r.OK() {
				t.Errorf("a peer reached %s with %q", console, args)
			}
			peer.Curl(console+"/api/purge", append(args, "--json", `{"all":true}`)...)
		}
	}
	for _, field := range []string{"Host: site.test", "Origin: http://site.test", "Sec-Fetch-Site: cross-site"} {
		hosts[0].Curl(base.URL()+"/api/status", "-H", field).Want(t, 403, "")
		hosts[0].Curl(base.URL()+"/api/purge", "-H", field, "--json", `{"all":true}`).Want(t, 403, "")
	}
	base.Curl(service.URL+"/kept").Want(t, 200, "local")
	hosts[0].Curl(base.URL()+"/api/purge", "--json", `{"all":true}`).Want(t, 200, "")
	base.Curl(service.URL+"/kept").Want(t, 200, "origin")
}
