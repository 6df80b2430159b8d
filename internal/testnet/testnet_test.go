package testnet

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"testing"
	"time"
)

// heard counts how many of n datagrams from one host reach another.
func heard(t *testing.T, r *Radio, from, to *Host, n int) (count int) {
	t.Helper()
	var in, out *net.UDPConn
	must(t, to.Do(func() (err error) { in, err = net.ListenUDP("udp4", nil); return err }))
	must(t, from.Do(func() (err error) { out, err = net.ListenUDP("udp4", nil); return err }))
	defer in.Close()
	defer out.Close()
	// A broadcast needs no ARP reply, so it crosses a one-way link.
	broadcast := &net.UDPAddr{IP: net.IPv4(10, byte(r.subnet), 255, 255), Port: in.LocalAddr().(*net.UDPAddr).Port}
	for range n {
		_, err := out.WriteToUDP([]byte("hello"), broadcast)
		must(t, err)
	}
	for count < n {
		must(t, in.SetReadDeadline(time.Now().Add(300*time.Millisecond)))
		if _, err := in.Read(make([]byte, 16)); errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		count++
	}
	return count
}

func TestRadioDecidesWhoHearsWhom(t *testing.T) {
	t.Parallel()
	r := NewRadio(t, IPv4)
	hosts := r.Add("a", "b", "c")
	a, b, c := hosts[0], hosts[1], hosts[2]
	expect := func(from, to *Host, want int) {
		t.Helper()
		if got := heard(t, r, from, to, 1); got != want {
			t.Errorf("%s heard %d from %s, want %d", to.Name, got, from.Name, want)
		}
	}
	r.Chain(a, b, c)
	expect(a, b, 1)
	expect(c, b, 1)
	expect(a, c, 0)
	r.OneWay(a, c)
	expect(a, c, 1)
	expect(c, a, 0)
	r.Cut(a, b)
	expect(a, b, 0)
	r.SetLinks([][2]*Host{{a, b}})
	expect(b, a, 1)
	expect(c, b, 0)

	r.SetLoss(0.5)
	if got := heard(t, r, a, b, 200); got < 50 || got > 150 {
		t.Errorf("%d of 200 frames passed a link that loses half", got)
	}
}

func TestAddressingCaptureAndCounters(t *testing.T) {
	t.Parallel()
	for _, addressing := range []Addressing{IPv4, DualStack, LinkLocal4, LinkLocal6} {
		r := NewRadio(t, addressing)
		hosts := r.Add("a", "b")
		r.Link(hosts...)
		r.SetRate(100e6)
		hosts[1].StartOriginAt(":80", Objects)
		r.Readdress(hosts[1])
		addr := r.Addr(hosts[1])
		if addressing == LinkLocal6 {
			addr = "[" + addr + "%25wlan0]"
		}
		stop := r.Capture()
		hosts[0].Curl("http://"+addr+"/needle?size=50000").Want(t, 200, "").WantBody(t, Body("/needle", 50000))
		if !slices.ContainsFunc(stop(), func(frame []byte) bool { return bytes.Contains(frame, []byte("GET /needle")) }) {
			t.Error("the capture lacks the request")
		}
		if sent := r.Sent(hosts[1]); sent.Bytes < 50000 || sent.Frames < 50000/1500 {
			t.Errorf("counted only %+v", sent)
		}
	}
}

func TestInternet(t *testing.T) {
	t.Parallel()
	in := NewInternet(t)
	base, lan := NewHost(t, "base"), NewHost(t, "lan")
	in.Connect(base, DefaultRoute)
	in.Connect(lan, OnLinkOnly)
	near, far := in.StartOrigin(Objects), in.StartOriginAt(in.Far[0]+":80", Objects)
	const refused, timedOut = 7, 28
	base.Curl(far.URL).Want(t, 200, "")
	lan.Curl(near.URL).Want(t, 200, "")
	if r := lan.Curl(far.URL); r.Exit != refused {
		t.Errorf("with no default route: %v", r)
	}
	in.Cut(base)
	if r := base.Curl(near.URL, "--max-time", "0.3"); r.Exit != timedOut {
		t.Errorf("on a cut uplink: %v", r)
	}
	in.Restore(base)
	near.Stop()
	if r := base.Curl(near.URL); r.Exit != refused {
		t.Errorf("with the origin stopped: %v", r)
	}
	near.Start()
	base.Curl(near.URL).Want(t, 200, "")
	if hits := near.Hits("/"); hits != 2 {
		t.Errorf("%d hits, want 2", hits)
	}
}

func TestParseCacheStatus(t *testing.T) {
	got := ParseCacheStatus(http.Header{"Cache-Status": {"cdn; hit", `hopcache; fwd=uri-miss; stored; ttl=-3; detail=zone; peer="a, \"b\"; c"; hops=2`}})
	if want := (CacheStatus{Stored: true, Fwd: "uri-miss", Detail: "zone", Peer: `a, "b"; c`, TTL: -3, Hops: 2}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestRunCleansUpAfterAFailure(t *testing.T) {
	var dir string
	err := Run(func(t T) {
		dir = t.TempDir()
		t.Fatalf("gave up")
		t.Errorf("went on")
	})
	if _, statErr := os.Stat(dir); fmt.Sprint(err) != "gave up" || statErr == nil {
		t.Errorf("error %q; stat of the directory: %v", err, statErr)
	}
}
