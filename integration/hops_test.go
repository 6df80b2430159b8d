package integration

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"hopcache/internal/testnet"
)

func TestAChainOfSix(t *testing.T) {
	t.Parallel()
	for _, scheme := range []string{"adaptive", "ladder"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, testnet.IPv4, "abcdef", "f")
			secure := m.inet.StartTLSOrigin("guide.test", m.site)
			dns := m.inet.StartDNS()
			begun := time.Now()
			a := m.start("peer.scheme="+scheme, dns).nodes["a"]
			m.online("a")
			meshWithin(t, "coming online", time.Since(begun), 10*time.Second)

			m.get("a", "/far", "base f 5")
			m.get("a", "/far", "local")
			a.Curl(m.origin.URL+"/echo", "--data", "a=1").Want(t, 200, "base").WantBody(t, []byte("POST a=1"))
			a.Curl(secure.URL+"/tunnelled", "--cacert", secure.RootFile).Want(t, 200, "").WantBody(t, testnet.Body("/tunnelled", 1024))
			meshEcho(t, a, m.origin.URL+"/socket")

			m.get("c", "/near", "base f 3")
			m.get("a", "/near", "zone c 2")
			m.get("e", "/beyond", "base f 1")
			m.get("a", "/beyond", "peer e 4")
			if near, beyond := m.origin.Hits("/near"), m.origin.Hits("/beyond"); near != 1 || beyond != 1 {
				t.Errorf("the origin was asked %d and %d times", near, beyond)
			}
		})
	}
}

// meshEcho sends WebSocket messages through n, each after the last has come back.
func meshEcho(t *testing.T, n *testnet.Node, url string) {
	t.Helper()
	c, _, err := websocket.Dial(t.Context(), url, &websocket.DialOptions{HTTPClient: n.Client()})
	if err != nil {
		t.Fatal(err)
	}
	conn := websocket.NetConn(t.Context(), c, websocket.MessageBinary)
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	for _, size := range []int{1, 100 << 10, 5} {
		sent, got := testnet.Body("message", size), make([]byte, size)
		if _, err = conn.Write(sent); err == nil {
			_, err = io.ReadFull(conn, got)
		}
		if err != nil || !bytes.Equal(got, sent) {
			t.Fatalf("a message of %d bytes: %v", size, err)
		}
	}
	if err := conn.Close(); err != nil {
		t.Errorf("closing the WebSocket: %v", err)
	}
}

// via names the neighbour through which a node reaches another.
func (m *mesh) via(from, to string) (name string) {
	m.t.Helper()
	var status struct{ Peers []struct{ Name, Via string } }
	if err := m.nodes[from].API("/api/status", &status); err != nil {
		m.t.Fatal(err)
	}
	for _, p := range status.Peers {
		if p.Name == to {
			name = p.Via
		}
	}
	return name
}

func TestASilentlyCutLinkIsDetoured(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ chains, cut, method, want string }{
		"first hop":         {"abz acdz", "ab", "GET", "base z 3"},
		"last hop":          {"abz acdz", "bz", "GET", "base z 3"},
		"beyond the zone":   {"abcdz cefz", "dz", "GET", "base z 5"},
		"an unsafe request": {"abz acdz", "bz", "POST", "base z 3"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, testnet.IPv4, c.chains, "z").start()
			for name := range m.nodes {
				m.online(name)
			}
			testnet.Wait(t, time.Minute, "the short way to be in use", func() bool {
				return m.get("a", m.newPath(), "base z").Cache.Hops == strings.Index(c.chains, "z")
			})
			m.Cut(m.hosts[c.cut[:1]], m.hosts[c.cut[1:]])
			r := m.nodes["a"].Curl(m.origin.URL+"/echo", "--request", c.method).Want(t, 200, "base")
			meshWithin(t, "the next request", r.Took, 6*time.Second)
			if hits := m.origin.Hits("/echo"); meshSource(r) != c.want || hits != 1 {
				t.Errorf("came from %q, after %d requests to the origin", meshSource(r), hits)
			}
		})
	}
}

func TestADownloadOutlivesItsRelay(t *testing.T) {
	t.Parallel()
	const size = 6 << 20
	m := newMesh(t, testnet.IPv4, "abz acz", "z")
	m.SetRate(24e6)
	a := m.start().nodes["a"]
	a.WaitPeer("b", "c")
	m.online("a")
	done := make(chan *testnet.Response)
	go func() { done <- a.Curl(m.origin.URL + "/film?size=6291456") }()
	var relay, other string
	testnet.Wait(t, time.Minute, "the download to be under way", func() bool {
		relay, other = other, relay
		if relay == "" {
			relay, other = "b", "c"
		}
		return m.Sent(m.hosts[relay]).Bytes > size/8
	})
	m.nodes[relay].Kill()
	(<-done).Want(t, 200, "base").WantBody(t, testnet.Body("/film", size))
	first, rest := m.Sent(m.hosts[relay]).Bytes, m.Sent(m.hosts[other]).Bytes
	if first >= size || first+rest > size*115/100 {
		t.Errorf("the relays sent %d and %d bytes of %d: it was not resumed", first, rest, size)
	}
}

func TestASecondBaseStationTakesOver(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*mesh){
		"killed":       func(m *mesh) { m.nodes["y"].Kill() },
		"out of range": func(m *mesh) { m.Cut(m.hosts["b"], m.hosts["y"]) },
		"unplugged":    func(m *mesh) { m.hosts["y"].Run("ip", "link", "set", testnet.UplinkInterface, "down") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, testnet.IPv4, "ybacdez", "yz").start()
			m.nodes["a"].WaitBase("y")
			m.online("c")
			m.get("a", "/before", "base y 2")
			fail(m)
			meshWithin(t, "the next request", m.get("a", "/after", "base z 4").Took, 6*time.Second)
		})
	}
}

func TestAnUnsafeRequestIsNeverReplayed(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "yabz", "yz").start()
	arrived := make(chan struct{}, 8)
	m.site.HandleFunc("/order", func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		arrived <- struct{}{}
		<-r.Context().Done()
	})
	a := m.nodes["a"]
	a.WaitBase("y")
	a.WaitBase("z")
	done := make(chan *testnet.Response)
	go func() { done <- a.Curl(m.origin.URL+"/order", "--data", "tickets=2") }()
	select {
	case <-arrived:
	case r := <-done:
		t.Fatal(r)
	}
	m.nodes["y"].Kill()
	if r := <-done; r.Status != 502 && r.Status != 504 || m.origin.Hits("/order") != 1 {
		t.Errorf("after %d orders: %v", m.origin.Hits("/order"), r)
	}
	a.Curl(m.origin.URL+"/echo", "--data", "again").Want(t, 200, "base")
}

func TestANodeBelowItsReserveNeitherServesNorRelays(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "alz acdz", "z")
	m.startNode("l", "energy.battery_level=0.1")
	m.start()
	m.online("a")
	m.online("l") // it is still served itself
	m.get("l", "/held", "base z 1")
	m.get("a", "/held", "")
	if r := m.get("a", "/new", "base z 3"); m.via("a", "z") != "c" {
		t.Errorf("the route is by way of %q: %v", m.via("a", "z"), r)
	}
	m.nodes["c"].Kill()
	m.get("l", "/alone", "base z 1")
	m.nodes["a"].Curl(m.origin.URL+"/alone").Want(t, 504, "")
}
