package testnet

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// startLimit is generous, since it only bounds a wait on a busy machine.
const startLimit = 30 * time.Second

// Node is a hopcache process. Its fields may be changed before Start.
type Node struct {
	Name    string
	Host    *Host
	Addr    string // to listen on; once started, the real address, which a restart keeps
	DataDir string
	Key     string   // the group key; empty leaves it to the node
	Set     []string // section.key=value
	Config  string   // the text of its config file
	Env     []string
	Command []string // the program and any arguments before hopcache's own

	*Process // of the latest start

	home string
}

// NewNode describes a node without starting it. Nodes on one host, or on hosts
// made by NewHost or a Radio, get the same key.
func (h *Host) NewNode(name string, set ...string) *Node {
	h.t.Helper()
	home := h.t.TempDir()
	return &Node{Name: name, Host: h, Addr: "127.0.0.1:0", DataDir: filepath.Join(home, "data"), Key: h.key, Set: set, Command: []string{Binary(h.t)}, home: home}
}

// StartNode starts a node with the given settings and waits until it listens.
func (h *Host) StartNode(name string, set ...string) *Node {
	h.t.Helper()
	return h.NewNode(name, set...).Start()
}

// StartNodes starts a node on each host, named after it, all at once.
func StartNodes(hosts []*Host, set ...string) []*Node {
	nodes := make([]*Node, len(hosts))
	for i, h := range hosts {
		nodes[i] = h.NewNode(h.Name, slices.Clone(set)...)
		nodes[i].launch()
	}
	for _, n := range nodes {
		n.await()
	}
	return nodes
}

// Start starts the node, or starts it again after Stop or Kill.
func (n *Node) Start() *Node {
	n.Host.t.Helper()
	n.launch()
	n.await()
	return n
}

func (n *Node) addressFile() string { return filepath.Join(n.DataDir, "address") }

func (n *Node) command(args ...string) *exec.Cmd {
	config := filepath.Join(n.home, "config.toml")
	cmd := exec.Command(n.Command[0], slices.Concat(n.Command[1:], args, []string{"--config", config, "--listen", n.Addr, "--data-dir", n.DataDir})...)
	cmd.Env = append(Environ(n.home), n.Env...)
	if n.Key != "" {
		cmd.Env = append(cmd.Env, "HOPCACHE_GROUP_KEY="+n.Key)
	}
	return cmd
}

func (n *Node) launch() {
	t := n.Host.t
	t.Helper()
	must(t, os.WriteFile(filepath.Join(n.home, "config.toml"), []byte(n.Config), 0o600))
	if err := os.Remove(n.addressFile()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Logf("%v", err) // a read-only disk, say
	}
	args := []string{"serve", "--name", n.Name}
	if n.Host.ns == nil && !Isolated() {
		args = append(args, "--set", "peer.interfaces="+loopbackName())
	}
	for _, s := range n.Set {
		args = append(args, "--set", s)
	}
	p := n.Host.Start("node "+n.Name, n.command(args...))
	n.Process = p
	t.Cleanup(func() {
		out := p.Output()
		for _, sign := range []string{"WARNING: DATA RACE", "\ngoroutine ", "panic serving"} {
			if at := strings.Index(out, sign); at >= 0 {
				t.Errorf("node %s crashed or raced:\n%.8000s", n.Name, out[max(0, at-500):])
				return
			}
		}
	})
}

func loopbackName() string {
	all, _ := net.Interfaces()
	for _, i := range all {
		if i.Flags&net.FlagLoopback != 0 {
			return i.Name
		}
	}
	return "lo"
}

func (n *Node) await() {
	t := n.Host.t
	t.Helper()
	Wait(t, startLimit, "node "+n.Name+" to listen", func() bool {
		if n.Exited() {
			t.Fatalf("node %s ended at its start: %v", n.Name, n.err)
		}
		if strings.HasSuffix(n.Addr, ":0") {
			addr := n.announced()
			if addr == "" {
				return false
			}
			host, _, _ := net.SplitHostPort(n.Addr)
			_, port, _ := net.SplitHostPort(addr)
			n.Addr = net.JoinHostPort(host, port)
		}
		resp, err := n.direct().Get(n.URL() + "/healthz")
		return err == nil && resp.Body.Close() == nil
	})
}

// announced is the address in the node's log, or else in its data directory.
func (n *Node) announced() string {
	for line := range strings.Lines(n.Output()) {
		var entry struct{ Message, Addr string }
		if json.Unmarshal([]byte(line), &entry) == nil && entry.Message == "listening" {
			return entry.Addr
		}
	}
	addr, _ := os.ReadFile(n.addressFile())
	return string(bytes.TrimSpace(addr))
}

// URL is the node's own address as seen from its host, with no trailing slash.
func (n *Node) URL() string {
	host, port, _ := net.SplitHostPort(n.Addr)
	if net.ParseIP(cmp.Or(host, "::")).IsUnspecified() {
		host = "127.0.0.1"
	}
	return "http://" + net.JoinHostPort(host, port)
}

func (n *Node) direct() *http.Client {
	return &http.Client{Timeout: startLimit, Transport: &http.Transport{DialContext: n.Host.DialContext, DisableKeepAlives: true}}
}

// Client returns a Go client that uses the node as its proxy, and neither
// decodes bodies nor follows redirects.
func (n *Node) Client() *http.Client {
	proxy, err := url.Parse(n.URL())
	must(n.Host.t, err)
	transport := &http.Transport{Proxy: http.ProxyURL(proxy), DialContext: n.Host.DialContext, DisableCompression: true, MaxIdleConnsPerHost: 64}
	n.Host.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// Curl fetches url through the node, from the node's own host.
func (n *Node) Curl(url string, args ...string) *Response {
	return n.Host.Curl(url, append([]string{"--proxy", n.URL(), "--noproxy", ""}, args...)...)
}

// CLI runs a hopcache command against this node, and returns all it printed.
func (n *Node) CLI(args ...string) (string, error) {
	var out bytes.Buffer
	cmd := n.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	err := n.Host.Exec(cmd)
	return out.String(), err
}

// API decodes the JSON at a path of the node's own port.
func (n *Node) API(path string, into any) error {
	resp, err := n.direct().Get(n.URL() + path)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s on node %s: %s", path, n.Name, resp.Status)
	}
	return json.NewDecoder(resp.Body).Decode(into)
}

// Peer is an entry of "peers" in /api/status.
type Peer struct {
	Name string
	Hops int
	Base bool
}

// Peers returns the nodes that this one can reach now, by name.
func (n *Node) Peers() map[string]Peer {
	n.Host.t.Helper()
	var status struct{ Peers []Peer }
	must(n.Host.t, n.API("/api/status", &status))
	peers := map[string]Peer{}
	for _, p := range status.Peers {
		peers[p.Name] = p
	}
	return peers
}

// WaitPeer waits until all the named nodes are reachable, and returns how long
// that took.
func (n *Node) WaitPeer(names ...string) time.Duration {
	n.Host.t.Helper()
	return Wait(n.Host.t, startLimit, fmt.Sprintf("node %s to see %v", n.Name, names), func() bool {
		peers := n.Peers()
		return !slices.ContainsFunc(names, func(name string) bool { return peers[name].Name == "" })
	})
}

// WaitBase waits until the named node is known as a base station.
func (n *Node) WaitBase(name string) time.Duration {
	n.Host.t.Helper()
	return Wait(n.Host.t, startLimit, fmt.Sprintf("node %s to see base station %s", n.Name, name), func() bool { return n.Peers()[name].Base })
}
