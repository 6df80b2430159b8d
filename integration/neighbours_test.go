package integration

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"hopcache/internal/testnet"
)

func meshPaths(count int) (paths []string) {
	for i := range count {
		paths = append(paths, fmt.Sprint("/page", i))
	}
	return paths
}

func TestNeighboursShareWithTheOriginDown(t *testing.T) {
	t.Parallel()
	for name, setUp := range map[string]func(*testing.T) ([4]*testnet.Host, *testnet.Origin){
		"loopback": func(t *testing.T) ([4]*testnet.Host, *testnet.Origin) {
			h := testnet.Loopback(t)
			return [4]*testnet.Host{h, h, h, h}, h.StartOrigin(testnet.Objects)
		},
		"radio": func(t *testing.T) ([4]*testnet.Host, *testnet.Origin) {
			m := newMesh(t, testnet.IPv4, "abcd", "")
			hosts := [4]*testnet.Host{m.hosts["a"], m.hosts["b"], m.hosts["c"], m.hosts["d"]}
			m.Link(hosts[:]...)
			m.inet.Connect(hosts[0], testnet.OnLinkOnly)
			m.inet.Connect(hosts[1], testnet.OnLinkOnly)
			return hosts, m.origin
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hosts, origin := setUp(t)
			const secret, large = "/account?cc=private,max-age=600", "/large?size=3000000"
			low := hosts[0].StartNode("low", "energy.battery_level=0.4")
			both := meshPaths(8)
			for _, path := range append(both, secret, large) {
				low.Curl(origin.URL+path).Want(t, 200, "origin")
			}
			full := hosts[1].StartNode("full", "energy.battery_level=0.9")
			for _, path := range both {
				full.Curl(origin.URL+path, "-H", "Cache-Control: no-cache").Want(t, 200, "")
			}
			origin.Stop()

			outsider := hosts[3].NewNode("outsider")
			outsider.Key = testnet.NewKey()
			outsider.Start()
			asker := hosts[2].StartNode("asker")
			// For a moment one may be known only through the other, and so be farther.
			meshWithin(t, "finding the others", testnet.Wait(t, time.Minute, "two neighbours", func() bool {
				peers := asker.Peers()
				return peers["low"].Hops == 1 && peers["full"].Hops == 1
			}), 3*time.Second)

			asker.Curl(origin.URL+large).Want(t, 200, "zone").WantBody(t, testnet.Body("/large", 3000000))
			servedBy := map[string]int{}
			for _, path := range both {
				servedBy[meshGet(t, asker, origin, path, "zone").Cache.Peer]++
			}
			// On a busy machine, the better answer may come too late.
			if servedBy["low"] > 0 && testnet.Long() || servedBy["full"] <= servedBy["low"] {
				t.Errorf("served by %v", servedBy)
			}
			for what, r := range map[string]*testnet.Response{
				"a private reply": asker.Curl(origin.URL + secret),
				"another key":     outsider.Curl(origin.URL + both[0]),
				"a hopeless miss": asker.Curl(origin.URL + "/nowhere"),
			} {
				if r.Status != 502 && r.Status != 504 {
					t.Errorf("%s: %v", what, r)
				}
				meshWithin(t, "failing for "+what, r.Took, 2*time.Second)
			}
			if peers := outsider.Peers(); len(peers) > 0 || len(asker.Peers()) != 2 {
				t.Errorf("the outsider sees %v, and the asker %v", peers, asker.Peers())
			}
		})
	}
}

func TestAReplayedDatagramHasNoEffect(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "abr", "b")
	stop := m.Capture()
	a, b := m.startNode("a", "peer.scheme=ladder"), m.startNode("b")
	m.get("b", "/page", "origin")
	b.Kill()
	b.Set = []string{"uplink.mode=off"} // with no base station, the ladder has to query
	b.Start()
	a.WaitPeer("b")
	m.get("a", "/page", "zone b 1")
	if err := a.Stop(); err != nil {
		t.Fatal(err)
	}
	frames := stop()

	var recorder *net.UDPConn
	if err := m.hosts["r"].Do(func() (err error) { recorder, err = net.ListenUDP("udp4", nil); return err }); err != nil {
		t.Fatal(err)
	}
	defer recorder.Close()
	replay := func() {
		before := meshCounts(t, b)
		for _, f := range frames {
			const ip, udp = 14, 34 // offsets in an Ethernet frame
			if len(f) > udp+8 && f[ip] == 0x45 && f[ip+9] == syscall.IPPROTO_UDP && binary.BigEndian.Uint16(f[udp:]) != 5353 &&
				net.IP(f[ip+12:ip+16]).String() == m.Addr(a.Host) {
				if _, err := recorder.WriteToUDP(f[udp+8:], &net.UDPAddr{IP: net.ParseIP(m.Addr(b.Host)), Port: 27129}); err != nil {
					t.Fatal(err)
				}
			}
		}
		const reason = "sender not yet verified"
		testnet.Wait(t, 30*time.Second, "the replays to be dropped", func() bool {
			now := meshCounts(t, b)
			return now.Dropped[reason]+now.Dropped["replay"] >= before.Dropped[reason]+before.Dropped["replay"]+3
		})
		if now := meshCounts(t, b); now.Received["query"] != before.Received["query"] || now.Sent["hit"] != before.Sent["hit"] || len(b.Peers()) > 0 {
			t.Errorf("the replay turned %v into %v, with peers %v", before, now, b.Peers())
		}
	}
	testnet.Wait(t, 30*time.Second, "a's goodbye", func() bool { return len(b.Peers()) == 0 })
	if meshCounts(t, b).Received["query"] == 0 {
		t.Fatal("the recording holds no query")
	}
	replay()
	b.Kill()
	b.Start()
	replay()
}

// meshHolders has b and c hold the objects, with b the better choice for a. The origin is stopped.
func meshHolders(t *testing.T, paths []string, query string) *mesh {
	m := newMesh(t, testnet.IPv4, "bac", "bc")
	for name, battery := range map[string]string{"b": "1", "c": "0.5"} {
		n := m.startNode(name, "energy.battery_level="+battery)
		for _, path := range paths {
			n.Curl(m.origin.URL+path+query).Want(t, 200, "origin")
		}
	}
	m.origin.Stop()
	m.startNode("a").WaitPeer("b", "c")
	return m
}

func TestASilentHolderIsLeftAndBackedOff(t *testing.T) {
	t.Parallel()
	paths := meshPaths(6)
	m := meshHolders(t, paths, "")
	m.get("a", paths[0], "zone")
	m.drop("b", "iifname wlan0 meta l4proto tcp") // its HITs still arrive
	var longest time.Duration
	for _, path := range paths[1:] {
		longest = max(longest, m.get("a", path, "zone c 1").Took)
	}
	meshWithin(t, "going on to the next holder", longest, 5*time.Second)
	if dropped := meshCounts(t, m.nodes["a"]).Dropped; dropped["silent neighbour"]+dropped["stalled transfer"] != 1 {
		t.Errorf("want one wait for the silent holder, but have %v", dropped)
	}
}

func TestADamagedCopyIsFinishedFromAnotherHolder(t *testing.T) {
	t.Parallel()
	const size, query = 1 << 20, "?size=1048576"
	paths := meshPaths(4)
	m := meshHolders(t, paths, query)
	b := m.nodes["b"]
	if err := b.Stop(); err != nil {
		t.Fatal(err)
	}
	damaged := 0
	err := filepath.WalkDir(b.DataDir, func(file string, _ fs.DirEntry, err error) error {
		if data, _ := os.ReadFile(file); len(data) >= size && filepath.Ext(file) != ".db" {
			data[size*3/4] ^= 1
			damaged++
			return os.WriteFile(file, data, 0o600)
		}
		return err
	})
	if err != nil || damaged != len(paths) {
		t.Fatalf("damaged %d files: %v", damaged, err)
	}
	b.Start().WaitPeer("a")
	for _, path := range paths {
		m.nodes["a"].Curl(m.origin.URL+path+query).Want(t, 200, "zone").WantBody(t, testnet.Body(path, size))
	}
	var status struct{ Cache struct{ Damaged int } }
	if err := b.API("/api/status", &status); err != nil || status.Cache.Damaged == 0 {
		t.Errorf("no damaged copy was read (%v)", err)
	}
}
