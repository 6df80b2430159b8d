package integration

import (
	"regexp"
	"strings"
	"testing"
	"unicode"

	"hopcache/internal/testnet"
)

// wantPrinted runs a command, which must succeed, print only plain text, and match each pattern.
func wantPrinted(t *testing.T, n *testnet.Node, command []string, patterns ...string) {
	t.Helper()
	out, err := n.CLI(command...)
	if err != nil || steersTerminal(out) {
		t.Errorf("%q: %v\n%q", command, err, out)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(out) {
			t.Errorf("%q printed no %s:\n%s", command, pattern, out)
		}
	}
}

func steersTerminal(s string) bool {
	return strings.ContainsFunc(s, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) })
}

func TestStatusShowsRoutesAndBaseStations(t *testing.T) {
	t.Parallel()
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	hosts := radio.Add("a", "b", "c", "d", "e")
	radio.Chain(hosts...)
	inet.Connect(hosts[4], testnet.DefaultRoute)
	origin := inet.StartOrigin(testnet.Objects)
	a := testnet.StartNodes(hosts, "energy.battery_level=0.75")[0]
	a.WaitPeer("b", "c")
	a.Curl(origin.URL+"/page").Want(t, 200, "base")
	a.Curl(origin.URL+"/page").Want(t, 200, "local")
	a.WaitBase("e")

	wantPrinted(t, a, []string{"status"},
		`^Way out +base station e, 4 hops away$`, `^Requests +2 \(1 local, 1 base\)`, `^Saved +1.0 KiB of uplink`,
		`^b +1 +direct +75% +peer$`, `^c +2 +b +\S+ +peer$`, `^e +4 +b +\S+ +base station$`)
	wantPrinted(t, a, []string{"status", "--json"}, `"name": "b",\s+"hops": 1,\s+"base": false`, `"bases": \[\s+{\s+"name": "e"`)
	hosts[0].Curl(a.URL()+"/healthz").Want(t, 200, "").WantBody(t, []byte("ok\n"))
	metrics := string(hosts[0].Curl(a.URL()+"/metrics").Want(t, 200, "").Body)
	for _, want := range []string{`requests_total{source="base"} 1`, "uplink_saved_bytes_total 1024", "base_stations 1", "cache_objects 1"} {
		if !strings.Contains(metrics, "\nhopcache_"+want+"\n") {
			t.Errorf("the metrics lack %s", want)
		}
	}

	a.Kill()
	if out, err := a.CLI("status"); err == nil || !strings.Contains(out, "no hopcache is running") {
		t.Errorf("status of a stopped node: %v\n%s", err, out)
	}
}

func TestListAndPurge(t *testing.T) {
	t.Parallel()
	host := testnet.Loopback(t)
	origin := host.StartOrigin(testnet.Objects)
	n := host.StartNode("a", "log.level=debug", "log.format=text")
	wantPrinted(t, n, []string{"ls"}, "The cache is empty")
	// U+009B starts a terminal's escape sequence, and U+202E reverses text.
	const steering = "/odd?\u009b2J\u202e"
	for _, path := range []string{"/rooms/1", "/rooms/2", "/map?size=2048", steering} {
		n.Curl(origin.URL+path).Want(t, 200, "origin")
	}
	wantPrinted(t, n, []string{"prefetch", "--pin", origin.URL + "/pinned"})
	wantPrinted(t, n, []string{"status"}, `^http://\S+/pinned +1 +1.0 KiB +\d+h +done$`)

	wantPrinted(t, n, []string{"ls"}, `^2.0 KiB +10m +-?\d+\.\d\d +- +http://\S+/map\?size=2048$`, ` pinned +http://\S+/pinned$`, `/odd\?`)
	wantPrinted(t, n, []string{"ls", "--json", "odd"}, `"total": 1`, `"popularity"`)
	wantPrinted(t, n, []string{"ls", "--limit", "2"}, "3 more are not shown")
	wantPrinted(t, n, []string{"purge", origin.URL + "/rooms/"}, "Nothing removed")
	wantPrinted(t, n, []string{"purge", origin.URL + "/rooms/1"}, "Removed 1 object")
	n.Curl(origin.URL+"/rooms/1").Want(t, 200, "origin")
	wantPrinted(t, n, []string{"purge", "--prefix", origin.URL + "/rooms/"}, "Removed 2 objects")
	wantPrinted(t, n, []string{"purge", "--all"}, "Removed 2 objects")
	wantPrinted(t, n, []string{"ls", "--json"}, `"total": 1`, "/pinned")

	origin.Stop()
	if r := n.Curl(origin.URL + steering); r.OK() || steersTerminal(string(r.Body)) {
		t.Errorf("the error's text: %q", r.Body)
	}
	if steersTerminal(n.Output()) {
		t.Errorf("the log: %q", n.Output())
	}
}
