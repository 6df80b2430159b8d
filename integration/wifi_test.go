package integration

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"hopcache/internal/testnet"
)

// newRoom is hosts that all hear each other through an access point with DTIM 3
// and dozing stations. Those in bases get an uplink.
func newRoom(t *testing.T, loss float64, names, bases string) *mesh {
	t.Helper()
	m := newMesh(t, testnet.IPv4, "", "")
	m.SetWiFi(testnet.WiFi{DTIM: 3, Doze: true, MulticastLoss: loss})
	var hosts []*testnet.Host
	for _, name := range names {
		m.hosts[string(name)] = m.Add(string(name))[0]
		hosts = append(hosts, m.hosts[string(name)])
	}
	m.Link(hosts...)
	for _, name := range bases {
		m.inet.Connect(m.hosts[string(name)], testnet.DefaultRoute)
	}
	return m
}

// acquaint waits until all nodes are neighbours and have heard a few of each other's hellos.
func (m *mesh) acquaint() {
	m.t.Helper()
	for name, n := range m.nodes {
		testnet.Wait(m.t, 2*time.Minute, name+" to know the others", func() bool {
			near := 0
			for _, p := range n.Peers() {
				if p.Hops == 1 {
					near++
				}
			}
			return near == len(m.nodes)-1 && meshCounts(m.t, n).Sent["hello"] >= 6
		})
	}
}

// trials is how often a test repeats its measurement.
func trials(short, long int) int {
	if testnet.Long() {
		return long
	}
	return short
}

// fetchStatus gets an object through a proxy, and returns the reply's Cache-Status.
func fetchStatus(t *testing.T, client *http.Client, url string) string {
	resp, err := client.Get(url)
	if err != nil {
		t.Error(err)
		return ""
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err != nil {
		t.Error(err)
	}
	return resp.Header.Get("Cache-Status")
}

func TestFourTabletsAskingAtOnceMakeOneFetchOnWiFi(t *testing.T) {
	t.Parallel()
	m := newRoom(t, 0, "abcd", "abcd").start()
	m.acquaint()
	rounds, fetches := trials(10, 100), 0
	for range rounds {
		time.Sleep(250 * time.Millisecond) // The stations doze off.
		path := m.newPath()
		var tablets sync.WaitGroup
		for _, n := range m.nodes {
			client := n.Client()
			tablets.Go(func() { fetchStatus(t, client, m.origin.URL+path+"?size=200000") })
		}
		tablets.Wait()
		fetches += m.origin.Hits(path)
	}
	t.Logf("%d origin fetches for %d objects", fetches, rounds)
	if fetches < rounds || 10*fetches > 13*rounds {
		t.Error("want 1 to 1.3 for each")
	}
}

func TestNeighbourHitsSurviveLostMulticast(t *testing.T) {
	t.Parallel()
	objects := trials(100, 1000)
	// count has a ask for each object, after before has seen to it that b holds it.
	count := func(m *mesh, before func(url string)) {
		asker, missed := m.nodes["a"].Client(), 0
		for _, path := range meshPaths(objects) {
			before(m.origin.URL + path)
			if status := fetchStatus(m.t, asker, m.origin.URL+path); !strings.Contains(status, `detail=zone; peer="b"`) {
				missed++
				m.t.Log(path, status)
			}
			if testnet.Long() {
				time.Sleep(250 * time.Millisecond) // The stations doze off.
			}
		}
		if m.t.Logf("%d of %d came from the neighbour", objects-missed, objects); 100*missed > objects {
			m.t.Errorf("want 99%%; the asker's messages: %v", meshCounts(m.t, m.nodes["a"]))
		}
	}
	t.Run("with an uplink", func(t *testing.T) {
		t.Parallel()
		m := newRoom(t, 0.3, "abcd", "acd")
		// With no round trip, the holder's fetch can end before a busy machine has
		// forwarded one unicast. A broadcast is still held for up to 15 times as long.
		m.inet.ConnectFar(m.hosts["b"], 20*time.Millisecond)
		m.start().acquaint()
		holder := m.nodes["b"].Client()
		count(m, func(url string) { fetchStatus(t, holder, url) })
	})
	t.Run("without", func(t *testing.T) {
		t.Parallel()
		m := newRoom(t, 0.3, "abcd", "b")
		b := m.startNode("b")
		holder := b.Client()
		for _, path := range meshPaths(objects) {
			fetchStatus(t, holder, m.origin.URL+path)
		}
		if err := b.Stop(); err != nil {
			t.Fatal(err)
		}
		b.Set = []string{"uplink.mode=off"}
		b.Start()
		m.start().acquaint()
		count(m, func(string) {})
	})
}

func TestALoneTabletKeepsItsBaseStationOnLossyWiFi(t *testing.T) {
	t.Parallel()
	m := newRoom(t, 0, "ab", "b")
	m.SetWiFi(testnet.WiFi{}) // They meet on a perfect radio, and come to trust multicast.
	a := m.start().nodes["a"]
	a.WaitBase("b")
	testnet.Wait(t, time.Minute, "a few hellos", func() bool { return meshCounts(t, a).Received["hello"] >= 4 })
	// The short run loses every hello, for longer than a link lasts without one.
	length, loss := 10*time.Minute, 0.7
	if !testnet.Long() {
		length, loss = 27*time.Second, 1
	}
	m.SetWiFi(testnet.WiFi{DTIM: 3, Doze: true, MulticastLoss: loss})
	for start := time.Now(); time.Since(start) < length; time.Sleep(250 * time.Millisecond) {
		if !a.Peers()["b"].Base {
			t.Fatalf("lost after %v", time.Since(start))
		}
	}
	m.get("a", "/page", "base b 1")
}

// The node that is watched is a fleet member with an uplink, a cache and a pin.
func TestAnIdleMemberIsQuiet(t *testing.T) {
	if !testnet.Long() {
		t.Skip("this takes six minutes; set HOPCACHE_LONG=1")
	}
	t.Parallel()
	radio, inet := testnet.NewRadio(t, testnet.DualStack), testnet.NewInternet(t)
	names := make([]string, 31)
	for i := range names {
		names[i] = fmt.Sprint("t", i)
	}
	hosts := radio.Add(names...)
	radio.Link(hosts...)
	inet.Connect(hosts[1], testnet.DefaultRoute)
	origin := inet.StartOrigin(testnet.Objects)
	nodes := testnet.StartNodes(hosts)
	nodes[0].Found(nodes[1:]...)
	member := nodes[1]
	member.WaitPeer(names[2:]...)
	member.Must("prefetch", "--no-browser", "--pin", origin.URL+"/guide")
	nodes[2].Curl(origin.URL+"/page").Want(t, 200, "")

	time.Sleep(2 * time.Minute) // Nodes rest after one, and kept connections to origins close.
	const minutes = 3
	before := radio.Sent(member.Host)
	wakeUps := member.WakeUps(radio.Interface(member.Host), minutes*time.Minute)
	rate := float64(radio.Sent(member.Host).Bytes-before.Bytes) / (60 * minutes)
	t.Logf("%.1f bytes a second, and %.1f wake-ups a minute: %v", rate, float64(len(wakeUps))/minutes, wakeUps)
	if peers := len(member.Peers()); rate > 20 || len(wakeUps) > 4*minutes || len(wakeUps) == 0 || peers != 30 {
		t.Errorf("want at most 20 bytes a second and 4 wake-ups a minute, among 30 neighbours; it has %d", peers)
	}
	nodes[0].Must("fleet", "set", "cache.max_size=2GiB")
	meshWithin(t, "a setting's way to resting members", testnet.WaitRecord(nodes[0].Record(), nodes...), 10*time.Second)
}

func TestAReleasedTabletSharesOnLossyWiFi(t *testing.T) {
	t.Parallel()
	m := newRoom(t, 0, "abr", "abr")
	m.nodes["r"] = m.hosts["r"].NewReleasedNode("r").Start()
	m.start().acquaint()
	old, recent := m.newPath(), m.newPath()
	m.get("r", old, "origin")
	m.get("a", recent, "origin")
	m.SetWiFi(testnet.WiFi{DTIM: 3, Doze: true, MulticastLoss: 0.3})
	m.origin.Stop()
	for name, path := range map[string]string{"b": old, "r": recent} {
		testnet.Wait(t, time.Minute, name+" to get "+path+" from a neighbour", func() bool {
			return m.nodes[name].Curl(m.origin.URL+path).Cache.Detail == "zone"
		})
	}
}
