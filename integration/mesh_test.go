package integration

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"hopcache/internal/testnet"
)

// mesh is hosts on a radio, and an origin that only base stations can reach.
type mesh struct {
	*testnet.Radio
	t      *testing.T
	inet   *testnet.Internet
	origin *testnet.Origin
	site   *http.ServeMux
	hosts  map[string]*testnet.Host
	nodes  map[string]*testnet.Node
	serial atomic.Int64
}

// newMesh makes a host for each letter in chains. In "abc bd", b hears a, c and
// d. Those in bases get an uplink.
func newMesh(t *testing.T, addressing testnet.Addressing, chains, bases string) *mesh {
	t.Helper()
	m := &mesh{
		Radio: testnet.NewRadio(t, addressing), t: t, inet: testnet.NewInternet(t), site: meshSite(),
		hosts: map[string]*testnet.Host{}, nodes: map[string]*testnet.Node{},
	}
	for chain := range strings.FieldsSeq(chains) {
		var hosts []*testnet.Host
		for name := range strings.SplitSeq(chain, "") {
			if m.hosts[name] == nil {
				m.hosts[name] = m.Add(name)[0]
			}
			hosts = append(hosts, m.hosts[name])
		}
		m.Chain(hosts...)
	}
	for name := range strings.SplitSeq(bases, "") {
		m.inet.Connect(m.hosts[name], testnet.DefaultRoute)
	}
	m.origin = m.inet.StartOrigin(m.site)
	return m
}

// meshSite serves testnet.Objects, and echoes at /echo and /socket.
func meshSite() *http.ServeMux {
	site := http.NewServeMux()
	site.Handle("/", testnet.Objects)
	site.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %s", r.Method, body)
	})
	site.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
		if c, err := websocket.Accept(w, r, nil); err == nil {
			conn := websocket.NetConn(r.Context(), c, websocket.MessageBinary)
			defer conn.Close()
			_, _ = io.Copy(conn, conn) // the client checks
		}
	})
	return site
}

// start starts a node on each host that has none, all at once.
func (m *mesh) start(set ...string) *mesh {
	var hosts []*testnet.Host
	for name, h := range m.hosts {
		if m.nodes[name] == nil {
			hosts = append(hosts, h)
		}
	}
	for _, n := range testnet.StartNodes(hosts, set...) {
		m.nodes[n.Name] = n
	}
	return m
}

func (m *mesh) startNode(name string, set ...string) *testnet.Node {
	m.nodes[name] = m.hosts[name].StartNode(name, set...)
	return m.nodes[name]
}

func (m *mesh) newPath() string { return fmt.Sprint("/object", m.serial.Add(1)) }

// get fetches an object, which must arrive whole from the source described as "zone b 1".
func (m *mesh) get(name, path, source string) *testnet.Response {
	m.t.Helper()
	return meshGet(m.t, m.nodes[name], m.origin, path, source)
}

func meshGet(t *testing.T, n *testnet.Node, origin *testnet.Origin, path, source string) *testnet.Response {
	t.Helper()
	r := n.Curl(origin.URL+path).Want(t, 200, "").WantBody(t, testnet.Body(path, 1024))
	if got := meshSource(r); !strings.HasPrefix(got, source) {
		t.Fatalf("%s got %s from %q, want %q", n.Name, path, got, source)
	}
	return r
}

func meshSource(r *testnet.Response) string {
	return fmt.Sprint(r.Cache.Detail, " ", r.Cache.Peer, " ", r.Cache.Hops)
}

// online waits until a node can fetch something new, and returns how long that took.
func (m *mesh) online(name string) time.Duration {
	m.t.Helper()
	return testnet.Wait(m.t, time.Minute, name+" to be online", func() bool { return m.nodes[name].Curl(m.origin.URL + m.newPath()).OK() })
}

// meshWithin checks a promised time. Only the long run, on a quiet machine,
// holds a node to it; others allow for the tests running beside them.
func meshWithin(t *testing.T, what string, took, promised time.Duration) {
	t.Helper()
	t.Logf("%s: %v (promised: %v)", what, took.Round(time.Millisecond), promised)
	if took > promised && testnet.Long() || took > 4*promised {
		t.Errorf("%s took too long", what)
	}
}

// meshMessages are a node's counts of peer messages.
type meshMessages struct{ Sent, Received, Dropped map[string]int }

func meshCounts(t *testing.T, n *testnet.Node) meshMessages {
	t.Helper()
	var status struct{ Messages meshMessages }
	if err := n.API("/api/status", &status); err != nil {
		t.Fatal(err)
	}
	return status.Messages
}
