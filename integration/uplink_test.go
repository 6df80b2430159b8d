package integration

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"hopcache/internal/testnet"
	"hopcache/internal/uplink"
)

func uplinkOf(t *testing.T, n *testnet.Node) uplink.Status {
	t.Helper()
	var status struct{ Uplink uplink.Status }
	if err := n.API("/api/status", &status); err != nil {
		t.Fatal(err)
	}
	return status.Uplink
}

func waitNotBase(t *testing.T, n *testnet.Node, name string) {
	t.Helper()
	testnet.Wait(t, 30*time.Second, name+" to withdraw as a base station", func() bool {
		peer, known := n.Peers()[name]
		return known && !peer.Base
	})
}

// tabletAndBase makes two hosts that hear each other; the second has an uplink.
func tabletAndBase(t *testing.T, route testnet.Route) ([]*testnet.Host, *testnet.Internet) {
	t.Helper()
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	hosts := radio.Add("tablet", "base")
	radio.Link(hosts...)
	inet.Connect(hosts[1], route)
	return hosts, inet
}

func TestAutoUplinkFollowsTheDefaultRoute(t *testing.T) {
	t.Parallel()
	hosts, inet := tabletAndBase(t, testnet.OnLinkOnly)
	far := inet.StartOriginAt(inet.Far[0]+":80", testnet.Objects)
	nodes := testnet.StartNodes(hosts, inet.StartDNS())
	tablet, base := nodes[0], nodes[1]
	waitNotBase(t, tablet, "base")
	tablet.Curl(far.URL+"/1").Want(t, http.StatusGatewayTimeout, "")

	base.Host.Run("ip", "route", "add", "default", "via", inet.IP)
	tablet.WaitBase("base")
	if names := inet.Lookups(); names != nil || uplinkOf(t, base).BytesOut != 0 {
		t.Errorf("unasked, the base station resolved %v and its uplink is %+v", names, uplinkOf(t, base))
	}
	tablet.Curl(far.URL+"/1").Want(t, 200, "base")

	base.Host.Run("ip", "route", "del", "default")
	waitNotBase(t, tablet, "base")
	tablet.Curl(far.URL+"/2").Want(t, http.StatusGatewayTimeout, "")

	// An origin on its own link makes a base station too, once it has answered.
	near := inet.StartOrigin(testnet.Objects)
	base.Curl(near.URL+"/1").Want(t, 200, "origin")
	tablet.WaitBase("base")
	tablet.Curl(near.URL+"/2").Want(t, 200, "base")
}

func TestAutoUplinkSilentlyLostAndRegained(t *testing.T) {
	t.Parallel()
	hosts, inet := tabletAndBase(t, testnet.DefaultRoute)
	one, other := inet.StartOriginAt(inet.Far[0]+":80", testnet.Objects), inet.StartOriginAt(inet.Far[1]+":80", testnet.Objects)
	nodes := testnet.StartNodes(hosts)
	tablet, base := nodes[0], nodes[1]
	tablet.WaitBase("base")

	inet.Run("ip", "route", "add", "blackhole", "198.18.9.9")
	tablet.Curl("http://198.18.9.9/").Want(t, http.StatusGatewayTimeout, "")
	if s := uplinkOf(t, base); !s.Up {
		t.Fatalf("one silent origin took the uplink down: %+v", s)
	}
	tablet.Curl(one.URL+"/1").Want(t, 200, "base")

	inet.Cut(base.Host)
	second := make(chan *testnet.Response, 1)
	go func() { second <- tablet.Curl(other.URL + "/2") }()
	tablet.Curl(one.URL+"/2").Want(t, http.StatusGatewayTimeout, "")
	(<-second).Want(t, http.StatusGatewayTimeout, "")
	waitNotBase(t, tablet, "base")

	inet.Restore(base.Host)
	t.Logf("back after %v, with no request made", tablet.WaitBase("base"))
	tablet.Curl(one.URL+"/2").Want(t, 200, "base")
}

// With a single site there is never a second silent origin to prove the uplink dead.
func TestSilentUplinkGivesWayToANeighbours(t *testing.T) {
	t.Parallel()
	hosts, inet := tabletAndBase(t, testnet.DefaultRoute)
	inet.Connect(hosts[0], testnet.DefaultRoute)
	origin := inet.StartOriginAt(inet.Far[0]+":80", testnet.Objects)
	tablet := testnet.StartNodes(hosts)[0]
	tablet.WaitBase("base")
	tablet.Curl(origin.URL+"/1").Want(t, 200, "origin")

	inet.Cut(tablet.Host)
	first := tablet.Curl(origin.URL+"/2").Want(t, 200, "base")
	next := tablet.Curl(origin.URL+"/3").Want(t, 200, "base")
	t.Logf("the first request took %v, and the next %v", first.Took, next.Took)
}

func TestGuardAppliesAfterNameResolution(t *testing.T) {
	t.Parallel()
	// The base station is the host that every name under .test resolves to.
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	h := radio.Add("tablet")[0]
	radio.Join(inet.Host)
	radio.Link(h, inet.Host)
	private := inet.StartOriginAt(inet.IP+":80", testnet.Objects)
	tablet, base := h.StartNode("tablet"), inet.StartNode("base", "uplink.mode=on", inet.StartDNS())
	tablet.WaitBase("base")

	const url = "http://innocent.test/a"
	tablet.Curl(url).Want(t, http.StatusForbidden, "")
	if r := tablet.Curl(url, "--proxytunnel"); r.Status != http.StatusForbidden || private.Hits("/a") != 0 {
		t.Fatalf("a tunnel gave %v, and the server has had %d requests", r, private.Hits("/a"))
	}
	base.Curl(url+"-own").Want(t, 200, "origin")

	if err := base.Stop(); err != nil {
		t.Fatal(err)
	}
	base.Set = append(base.Set, "uplink.relay_allow="+inet.IP)
	base.Start().WaitPeer("tablet")
	testnet.Wait(t, 30*time.Second, "relay_allow to let the tablet through", func() bool { return tablet.Curl(url).OK() })
}

func TestParentSquidWithCredentials(t *testing.T) {
	t.Parallel()
	const password, encoded = "p@ss:w/rd", "p%40ss%3Aw%2Frd"
	const hashed = "$apr1$hopcache$BQ8kYIPckemJH2w.YWOTq1" // openssl passwd -apr1
	hosts, inet := tabletAndBase(t, testnet.OnLinkOnly)
	var leaked atomic.Bool
	site := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		leaked.CompareAndSwap(false, r.Header["Proxy-Authorization"] != nil)
		w.Header().Set("Came-Via", strings.Join(r.Header["Via"], ", "))
		testnet.Objects.ServeHTTP(w, r)
	})
	// Only Squid can resolve the names, and only Squid has a route to plain.
	plain, listed, unlisted := inet.StartOriginAt(inet.Far[0]+":80", site), inet.StartTLSOrigin("guide.test", site), inet.StartTLSOrigin("bank.test", site)
	parent := inet.IP + ":3128"
	inet.StartSquid(parent, fmt.Sprintf(`hosts_file %s
auth_param basic program %s %s
acl staff proxy_auth REQUIRED
http_access allow staff`,
		testnet.WriteFile(t, "hosts", []byte(inet.IP+" guide.test bank.test\n")), testnet.Need(t, "/usr/lib/squid/basic_ncsa_auth", "/usr/lib64/squid/basic_ncsa_auth"),
		testnet.WriteFile(t, "passwords", []byte("museum:"+hashed+"\n"))))

	tablet := hosts[0].StartNode("tablet", "https.intercept=guide.test", "https.extra_roots="+listed.RootFile)
	base := hosts[1].NewNode("base", "log.level=debug")
	base.Config = fmt.Sprintf("[uplink]\nparent = 'http://museum:%s@%s'\n", encoded, parent)
	base.Start()
	tablet.WaitBase("base")
	for _, r := range []*testnet.Response{tablet.Curl(plain.URL + "/a"), tablet.Curl(plain.URL+"/b", "--data", "x")} {
		if via := r.Want(t, 200, "base").Header.Get("Came-Via"); !strings.Contains(via, "squid") {
			t.Errorf("%s came via %q", r.URL, via)
		}
	}
	tablet.Curl(listed.URL+"/a", "--cacert", exportCA(t, tablet)).Want(t, 200, "base").WantBody(t, testnet.Body("/a", 1024))
	tablet.Curl(unlisted.URL+"/a", "--cacert", unlisted.RootFile).Want(t, 200, "").WantBody(t, testnet.Body("/a", 1024))
	shown, err := base.CLI("status", "--json")
	if shown += base.Output(); err != nil || leaked.Load() || strings.Contains(shown, password) || strings.Contains(shown, encoded) {
		t.Errorf("the password reached an origin (%v), the status or the log: %v\n%s", leaked.Load(), err, shown)
	}

	if err := base.Stop(); err != nil {
		t.Fatal(err)
	}
	base.Config = strings.Replace(base.Config, encoded, "wrong", 1)
	r := base.Start().Curl(plain.URL+"/c").Want(t, http.StatusGatewayTimeout, "")
	if s := uplinkOf(t, base); s.Up || !strings.Contains(s.Why, "password") || !bytes.Contains(r.Body, []byte("password")) {
		t.Errorf("with a wrong password the uplink is %+v, and the client got %v", s, r)
	}
}

func TestCaptivePortal(t *testing.T) {
	t.Parallel()
	hosts, inet := tabletAndBase(t, testnet.DefaultRoute)
	var closed atomic.Bool
	login := []byte("<html>Sign in " + rand.Text())
	origin := inet.StartOriginAt(inet.Far[0]+":80", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case closed.Load():
			w.Header().Set("Cache-Control", "max-age=600")
			_, _ = w.Write(login)
		case r.URL.Path == "/probe":
			w.WriteHeader(http.StatusNoContent)
		default:
			testnet.Objects.ServeHTTP(w, r)
		}
	}))
	nodes := testnet.StartNodes(hosts, "uplink.probe_url="+origin.URL+"/probe")
	tablet, base := nodes[0], nodes[1]
	tablet.WaitBase("base")
	image, good := origin.URL+"/image?cc=max-age=0", testnet.Body("/image", 1024)
	for _, n := range nodes {
		n.Curl(image).Want(t, 200, "").WantBody(t, good)
	}

	// The portal closes just after a probe has passed.
	closed.Store(true)
	for _, n := range slices.Concat(nodes, nodes) {
		n.Curl(image).Want(t, 200, "").WantBody(t, good)
	}
	waitNotBase(t, tablet, "base")
	if s := uplinkOf(t, base); !s.Captive {
		t.Errorf("behind a portal the uplink is %+v", s)
	}
	// Whoever holds the base station has to see the portal to sign in; nobody else does.
	base.Curl(origin.URL+"/page").Want(t, 200, "origin").WantBody(t, login)
	tablet.Curl(origin.URL+"/page").Want(t, http.StatusGatewayTimeout, "")

	closed.Store(false)
	tablet.WaitBase("base")
	for _, n := range nodes {
		n.Curl(origin.URL+"/page").Want(t, 200, "").WantBody(t, testnet.Body("/page", 1024))
	}
}
