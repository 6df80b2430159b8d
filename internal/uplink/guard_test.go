package uplink

import (
	"errors"
	"net"
	"net/netip"
	"testing"

	"hopcache/internal/testnet"
)

func TestGuardRefusesWithoutDialling(t *testing.T) {
	w := newWorld(t, hello)
	u := w.uplink(t, Config{})
	literals := []string{
		"127.0.0.1", "127.8.9.1", "::1", "::1%lo", "::ffff:127.0.0.1", "::ffff:7f00:1", "0.0.0.0", "0.1.2.3", "::", "::ffff:0.0.0.0",
		"169.254.7.7", "::ffff:169.254.7.7", "fe80::1", "fe80::1%wlan0", "224.0.0.251", "ff02::1", "255.255.255.255",
		"10.0.0.2", "::ffff:10.0.0.2", "localhost", "LocalHost.", "app.localhost", "127.1", "2130706433", "0x7f000001", "0177.0.0.1",
	}
	for _, host := range literals {
		if u.Permits(host) || u.Permits(net.JoinHostPort(host, "80")) {
			t.Errorf("Permits(%q)", host)
		}
	}
	for _, host := range append(literals, "rebound.test", "own.test") {
		if _, err := u.Dial(guarded, net.JoinHostPort(host, "80")); !errors.Is(err, ErrForbidden) || !NotSent(err) {
			t.Errorf("%s: %v", host, err)
		}
	}
	if w.dials() != 0 || !u.Up() {
		t.Errorf("dialled %v; status %+v", w.dialled, u.Status())
	}
	for _, host := range []string{"10.0.0.9", "a.test"} {
		if err := get(guarded, t, u, "http://"+host); err != nil || !u.Permits(host) {
			t.Errorf("%s is refused: %v", host, err)
		}
	}
}

func TestGuardedRequestsShareNoConnectionWithOurOwn(t *testing.T) {
	u := newWorld(t, hello).uplink(t, Config{})
	mustGet(t, u, "http://rebound.test/")
	if err := get(guarded, t, u, "http://rebound.test/"); !errors.Is(err, ErrForbidden) {
		t.Errorf("after our own request: %v", err)
	}
}

func TestRelayAllowNeverOpensOurOwnListener(t *testing.T) {
	u := newWorld(t, hello).uplink(t, Config{RelayAllow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}})
	u.AddSelf(netip.MustParseAddrPort("[::]:3128"))
	if err := get(guarded, t, u, "http://127.0.0.1:8080/"); err != nil {
		t.Errorf("an allowed destination: %v", err)
	}
	if err := get(guarded, t, u, "http://localhost:3128/"); !errors.Is(err, ErrLoop) {
		t.Errorf("our listener, for a peer: %v", err)
	}
	for _, host := range []string{"127.0.0.1", "[::1]", "0.0.0.0", "10.0.0.2", "own.test"} {
		if err := get(anywhere, t, u, "http://"+host+":3128/"); !errors.Is(err, ErrLoop) {
			t.Errorf("%s: %v", host, err)
		}
	}
	mustGet(t, u, "http://10.0.0.9:3128/")
}

func TestRealRoutesAndOwnAddressesWithoutListingInterfaces(t *testing.T) {
	sys := realSystem()
	sys.subnets = func() []netip.Prefix { return nil }
	inet := testnet.NewInternet(t)
	h := testnet.NewHost(t, "device")
	inet.Connect(h, testnet.OnLinkOnly)
	h.Run("ip", "address", "add", "10.99.7.7/16", "dev", testnet.UplinkInterface)
	_, before := h.Traffic(testnet.UplinkInterface)
	check := func(wantDefault bool) {
		t.Helper()
		if err := h.Do(func() error {
			if got := sys.defaultSource(); got.IsValid() != wantDefault {
				t.Errorf("the default route leaves from %v", got)
			}
			onLink := netip.MustParseAddr(inet.IP)
			if own := sys.source(onLink); !own.IsValid() || !sys.owns(own) || !sys.owns(netip.MustParseAddr("10.99.7.7")) || sys.owns(onLink) {
				t.Errorf("wrong idea of our addresses, of which one is %v", own)
			}
			return nil
		}); err != nil {
			t.Fatal(err)
		}
	}
	check(false)
	h.Run("ip", "route", "add", "default", "via", inet.IP)
	check(true)
	if _, after := h.Traffic(testnet.UplinkInterface); after != before {
		t.Errorf("reading the routes sent %d frames", after.Frames-before.Frames)
	}
}
