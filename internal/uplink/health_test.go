package uplink

import (
	"errors"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"hopcache/internal/testnet"
	"hopcache/policy"
)

func wantReach(t *testing.T, u *Uplink, host string, want policy.Reach) {
	t.Helper()
	if got := u.Reach(host); got != want {
		t.Errorf("Reach(%q) = %v, want %v (%s)", host, got, want, u.Status().Why)
	}
}

func TestAutoFollowsTheRoutingTableAndSendsNothing(t *testing.T) {
	w := newWorld(t, hello)
	w.defaultRoute = false
	u := w.uplink(t, Config{})
	wantReach(t, u, "192.0.2.1", policy.ReachNo)
	wantReach(t, u, "10.0.0.9:8080", policy.ReachYes)
	wantReach(t, u, "[::1]:80", policy.ReachYes)
	wantReach(t, u, "app.LOCALHOST", policy.ReachYes)
	w.with(func() { w.defaultRoute = true })
	w.waitChanges(t, false, true)
	wantReach(t, u, "a.test", policy.ReachYes)
	w.with(func() { w.defaultRoute = false })
	w.waitChanges(t, false, true, false)
	if w.dials() != 0 || w.asked != nil {
		t.Errorf("unasked, it dialled %v and resolved %v", w.dialled, w.asked)
	}
}

func TestNoUplinkResolvesNoNamesButReachesLoopback(t *testing.T) {
	w := newWorld(t, hello)
	w.defaultRoute = false
	u := w.uplink(t, Config{})
	for _, url := range []string{"http://a.test/", "http://192.0.2.1/"} {
		if err := get(anywhere, t, u, url); !errors.Is(err, ErrNoUplink) || !NotSent(err) {
			t.Errorf("%s: %v", url, err)
		}
	}
	mustGet(t, u, "http://localhost/")
	if w.asked != nil || u.Up() {
		t.Errorf("resolved %v; up is %v", w.asked, u.Up())
	}
}

func TestOnLinkOriginMakesABaseStation(t *testing.T) {
	w := newWorld(t, hello)
	w.defaultRoute = false
	u := w.uplink(t, Config{})
	mustGet(t, u, "http://10.0.0.9/")
	w.waitChanges(t, false, true)
	wantReach(t, u, "10.0.0.9", policy.ReachYes)
	wantReach(t, u, "192.0.2.1", policy.ReachNo)
}

func TestOneDeadOriginDoesNotKillTheUplink(t *testing.T) {
	w := newWorld(t, hello)
	w.silent = []netip.Addr{netip.MustParseAddr(testDNS["a.test"]), netip.MustParseAddr(testDNS["b.test"])}
	u := w.uplink(t, Config{})
	fail := func(url string) {
		t.Helper()
		if err := get(anywhere, t, u, url); err == nil || errors.Is(err, ErrNoUplink) || !u.Up() {
			t.Fatalf("%s: error %v, status %+v", url, err, u.Status())
		}
	}
	for _, url := range []string{"http://a.test/", "https://a.test/", "http://a.test:81/", "http://unknown.test/", "http://unheard-of.test/"} {
		fail(url)
	}
	mustGet(t, u, "http://c.test/")
	fail("http://b.test/")
	wantReach(t, u, "a.test", policy.ReachMaybe)
	wantReach(t, u, "c.test", policy.ReachYes)
}

func TestTheLastOriginThatWorkedHasTheLastWord(t *testing.T) {
	w := newWorld(t, hello)
	w.silent = []netip.Addr{netip.MustParseAddr(testDNS["a.test"]), netip.MustParseAddr(testDNS["b.test"])}
	u := w.uplink(t, Config{})
	mustGet(t, u, "http://c.test/")
	failTwice := func() {
		t.Helper()
		if get(anywhere, t, u, "http://a.test/") == nil || get(anywhere, t, u, "http://b.test/") == nil {
			t.Fatal("a silent origin answered")
		}
	}
	heard := u.heard.Load()
	failTwice()
	if !u.Up() {
		t.Fatalf("a firewall took the uplink down: %+v", u.Status())
	}
	testnet.Wait(t, 10*time.Second, "c.test to be tried again", func() bool { return u.heard.Load() != heard })

	w.with(func() { w.dead = true })
	failTwice()
	w.waitChanges(t, true, false)
}

func TestSilentDeathIsNoticedAndUndoneWithoutRequests(t *testing.T) {
	w := newWorld(t, hello)
	w.dead = true
	u := w.uplink(t, Config{})
	if err := get(anywhere, t, u, "http://a.test/"); err == nil {
		t.Fatal("fetched over a dead uplink")
	}
	if err := get(anywhere, t, u, "http://b.test/"); !errors.Is(err, ErrNoUplink) {
		t.Fatalf("the second silent origin gave %v", err)
	}
	w.waitChanges(t, true, false)
	if got := u.Reach("c.test"); got == policy.ReachYes {
		t.Error("a dead uplink is still preferred")
	}
	wantReach(t, u, "10.0.0.9", policy.ReachYes)

	w.with(func() { w.dead = false })
	w.waitChanges(t, true, false, true)
	u.Close()
	for _, to := range w.dialled {
		if a := to.Addr().String(); a != testDNS["a.test"] && a != testDNS["b.test"] {
			t.Errorf("dialled %v, which nobody asked for", to)
		}
	}
}

func TestFixedModesDoNotLearn(t *testing.T) {
	w := newWorld(t, hello)
	w.dead = true
	on := w.uplink(t, Config{Mode: "on"})
	for _, host := range []string{"a.test", "b.test", "c.test"} {
		if err := get(anywhere, t, on, "http://"+host); err == nil || !on.Up() {
			t.Errorf("%s: error %v, status %+v", host, err, on.Status())
		}
		wantReach(t, on, host, policy.ReachYes)
	}

	before := w.dials()
	off := w.uplink(t, Config{Mode: "off", ProbeURL: "http://a.test/"})
	wantReach(t, off, "localhost", policy.ReachNo)
	_, dialErr := off.Dial(anywhere, "127.0.0.1:80")
	if err := get(anywhere, t, off, "http://127.0.0.1/"); !errors.Is(err, ErrNoUplink) || !errors.Is(dialErr, ErrNoUplink) || off.Captive(anywhere) || w.dials() != before {
		t.Errorf("mode off gave %v and %v, and dialled %v", err, dialErr, w.dialled[before:])
	}
}

func TestPortalIsNoticedAndLeft(t *testing.T) {
	var open atomic.Bool
	w := newWorld(t, func(w http.ResponseWriter, r *http.Request) {
		if open.Load() {
			w.WriteHeader(http.StatusNoContent)
		} else {
			_, _ = io.WriteString(w, "<html>Log in")
		}
	})
	u := w.uplink(t, Config{ProbeURL: "http://a.test/probe"})
	w.waitChanges(t, true, false)
	mustGet(t, u, "http://b.test/") // the portal's page, which must not count as success
	if s := u.Status(); s.Up || !s.Captive || !u.Captive(anywhere) {
		t.Errorf("status %+v", s)
	}
	wantReach(t, u, "b.test", policy.ReachMaybe)
	open.Store(true)
	w.waitChanges(t, true, false, true)
	open.Store(false)
	if !u.Captive(anywhere) {
		t.Error("a portal that closed just after a probe goes unnoticed")
	}
}

func TestProbeVerdicts(t *testing.T) {
	for reply, captive := range map[string]bool{
		"204 No Content\r\n\r\n":                             false,
		"200 OK\r\nContent-Type: text/plain\r\n\r\nsuccess":  false,
		"200 OK\r\nContent-Type: text/html\r\n\r\n":          false,
		"200 OK\r\nContent-Type: text/html\r\n\r\nLog in":    true,
		"200 OK\r\n\r\n<!DOCTYPE html>":                      true,
		"302 Found\r\nLocation: http://portal.test/\r\n\r\n": true,
		"511 Network Authentication Required\r\n\r\n":        true,
		"nonsense": true,
	} {
		w := newWorld(t, raw("HTTP/1.1 "+reply, nil))
		u := w.uplink(t, Config{Mode: "on", ProbeURL: "http://a.test/"})
		var askers sync.WaitGroup
		for range 10 {
			askers.Go(func() {
				if got := u.Captive(anywhere); got != captive {
					t.Errorf("%q: captive is %v", reply, got)
				}
			})
		}
		if askers.Wait(); captive && w.dials() != 1 {
			t.Errorf("%q: ten askers made %d probes", reply, w.dials())
		}
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	for want, cfg := range map[string]Config{
		"uplink.mode":      {Mode: "maybe"},
		"uplink.probe_url": {ProbeURL: "example.test/probe"},
		"uplink.parent":    {Parent: "socks5://user:secret@proxy.test:1080"},
		"uplink.dns":       {DNS: []string{"dns.test"}},
	} {
		if _, err := New(cfg); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v", want, err)
		}
	}
}

func TestSystemWithoutNameServers(t *testing.T) {
	want := []netip.AddrPort{netip.MustParseAddrPort("10.1.1.10:53")}
	if got := nameServers("# nameserver 10.0.0.1\nnameserver 10.1.1.10\r\nnameserver\nsearch lan"); !slices.Equal(got, want) {
		t.Errorf("resolv.conf gave %v", got)
	}
	if got := gateways("Iface\tDestination\tGateway\nwlan0\t0001010A\t00000000\ntun0\t00000000\t00000000\nwlan0\t00000000\t0A01010A\t0003\n"); !slices.Equal(got, want) {
		t.Errorf("the routing table gave %v", got)
	}
}

func FuzzParsers(f *testing.F) {
	for _, seed := range []string{"http://u:p%40@proxy.test:3128", "[fe80::1%25wlan0]:80", "0x7f.1", "nameserver ::1", "a 00000000 0100000A"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if p, err := parseParent(s); err == nil && p != nil && p.port == 0 {
			t.Errorf("parent %q has no port", s)
		}
		for _, server := range append(nameServers(s), gateways(s)...) {
			if !server.IsValid() {
				t.Errorf("%q gave an invalid server", s)
			}
		}
		u := &Uplink{sys: new(world).system()}
		if isLoopback(bareHost(s)) && u.Permits(s) {
			t.Errorf("the guard permits %q", s)
		}
	})
}
