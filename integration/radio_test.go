package integration

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"hopcache/internal/testnet"
)

// works checks all that a chain "abc" with the base station c should give a.
func (m *mesh) works() {
	m.t.Helper()
	m.online("a")
	m.get("a", m.newPath(), "base c 2")
	path := m.newPath()
	m.get("b", path, "base c 1")
	m.get("a", path, "zone b 1")
}

func TestEveryRequestSucceedsOnLossyLinks(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "abcdef", "f")
	m.SetLoss(0.05)
	m.start().online("a")
	var clients sync.WaitGroup
	for range 10 {
		clients.Go(func() {
			for range 10 {
				path := m.newPath()
				if r := m.nodes["a"].Curl(m.origin.URL + path + "?size=8000"); !r.OK() || !bytes.Equal(r.Body, testnet.Body(path, 8000)) {
					t.Error(r)
				}
			}
		})
	}
	clients.Wait()
}

func TestOneWayLinksAreNotUsed(t *testing.T) {
	t.Parallel()
	for _, pair := range []string{"ac", "ca"} {
		t.Run(pair, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, testnet.IPv4, "abc", "c")
			m.OneWay(m.hosts[pair[:1]], m.hosts[pair[1:]])
			m.start().works()
			m.Link(m.hosts["a"], m.hosts["c"])
			testnet.Wait(t, time.Minute, "the link to be used", func() bool { return m.get("a", m.newPath(), "base c").Cache.Hops == 1 })
			m.OneWay(m.hosts[pair[:1]], m.hosts[pair[1:]])
			r := m.get("a", m.newPath(), "") // c may have heard the first try, and have it cached
			if meshWithin(t, "leaving a link that has turned one-way", r.Took, 6*time.Second); r.Cache.Hops != 2 {
				t.Error(r)
			}
		})
	}
}

func TestAPartitionHeals(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "abcd", "d").start()
	m.online("a")
	m.get("b", "/kept", "base d 2")
	m.Cut(m.hosts["b"], m.hosts["c"])
	m.nodes["a"].Curl(m.origin.URL+"/new").Want(t, 504, "")
	m.get("a", "/kept", "zone b 1")
	m.get("c", "/other", "base d 1")
	m.Link(m.hosts["b"], m.hosts["c"])
	meshWithin(t, "healing", m.online("a"), 10*time.Second)
	m.get("a", "/new", "base d 3")
}

func TestEveryKindOfAddressWorks(t *testing.T) {
	t.Parallel()
	for name, addressing := range map[string]testnet.Addressing{
		"IPv6 link-local": testnet.LinkLocal6, "169.254": testnet.LinkLocal4, "dual stack": testnet.DualStack,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			newMesh(t, addressing, "abc", "c").start().works()
		})
	}
}

func TestANodeJoinsTwoNetworks(t *testing.T) {
	t.Parallel()
	for name, kinds := range map[string][2]testnet.Addressing{
		"IPv4 and IPv6": {testnet.IPv4, testnet.LinkLocal6}, "IPv4 twice": {testnet.IPv4, testnet.IPv4}, "IPv6 twice": {testnet.LinkLocal6, testnet.LinkLocal6},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, kinds[0], "bc", "c")
			second := testnet.NewRadio(t, kinds[1])
			m.hosts["a"] = second.Add("a")[0]
			second.Join(m.hosts["b"])
			second.Link(m.hosts["a"], m.hosts["b"])
			m.start().works()
		})
	}
}

func TestClocksYearsApart(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "abc", "c")
	for name, year := range map[string]int{"a": 1970, "b": 2050} {
		n := m.hosts[name].NewNode(name)
		n.Command = []string{meshBinaryIn(t, year)}
		m.nodes[name] = n.Start()
		if date, err := http.ParseTime(n.Host.Curl(n.URL() + "/healthz").Header.Get("Date")); err != nil || date.Year() != year {
			t.Fatalf("%s thinks it is %v (%v)", name, date, err)
		}
	}
	m.start().works()
	m.get("a", "/page", "base c 2")
	if ttl := m.get("a", "/page", "local").Cache.TTL; ttl < 500 || ttl > 600 {
		t.Errorf("a copy that is fresh for 600 s has %d s left", ttl)
	}
}

// meshBinaryIn copies the binary with its clock set to a year. A namespace cannot
// have a date of its own and Go bypasses libc, so this changes the constant with
// which time.Now moves Unix time to its own epoch of 1885.
func meshBinaryIn(t *testing.T, year int) string {
	t.Helper()
	data, err := os.ReadFile(testnet.Binary(t))
	if err != nil {
		t.Fatal(err)
	}
	file, err := elf.NewFile(bytes.NewReader(data))
	if err != nil || file.Machine != elf.EM_X86_64 {
		t.Skip("the clock can be moved only in a Linux amd64 binary")
	}
	symbols, _ := file.Symbols()
	i := slices.IndexFunc(symbols, func(s elf.Symbol) bool { return s.Name == "time.Now" })
	if i < 0 {
		t.Skip("the binary has no symbols")
	}
	text := file.Section(".text")
	code := data[symbols[i].Value-text.Addr+text.Offset:][:symbols[i].Size]
	epoch := -time.Date(1885, 1, 1, 0, 0, 0, 0, time.UTC).Unix()
	shift := time.Date(year, 1, 2, 0, 0, 0, 0, time.UTC).Unix() - time.Now().Unix()
	copy(code, bytes.ReplaceAll(code, binary.LittleEndian.AppendUint32(nil, uint32(epoch)), binary.LittleEndian.AppendUint32(nil, uint32(epoch+shift))))
	// Another process writes it: a fork of this one could still hold it open, and it would not run.
	path := filepath.Join(t.TempDir(), "hopcache")
	testnet.Here(t).Run("install", testnet.WriteFile(t, "patched", data), path)
	return path
}

func TestWiFiThatComesLateOrChangesAddress(t *testing.T) {
	t.Parallel()
	for name, addressing := range map[string]testnet.Addressing{"IPv4": testnet.IPv4, "IPv6": testnet.LinkLocal6} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, addressing, "abc", "c")
			m.Down(m.hosts["b"])
			m.start().nodes["a"].Curl(m.origin.URL+"/early").Want(t, 504, "")
			m.Up(m.hosts["b"])
			meshWithin(t, "joining", m.online("a"), 5*time.Second)
			for _, name := range []string{"a", "b"} {
				m.Readdress(m.hosts[name])
				meshWithin(t, "following "+name+"'s new address", m.online("a"), 6*time.Second)
			}
			m.works()
		})
	}
}

// drop has a host's kernel discard the incoming packets that match.
func (m *mesh) drop(name, match string) {
	m.hosts[name].Run("nft", "add table inet filter; add chain inet filter in { type filter hook input priority 0; }; add rule inet filter in "+match+" drop")
}

func TestMDNSAloneFindsNeighbours(t *testing.T) {
	t.Parallel()
	for name, addressing := range map[string]testnet.Addressing{"IPv4": testnet.IPv4, "IPv6": testnet.LinkLocal6} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, addressing, "abc", "c")
			for name := range m.hosts {
				m.drop(name, "udp dport 27128")
			}
			m.Down(m.hosts["a"]) // zeroconf ignores an interface that comes later
			meshWithin(t, "finding a neighbour", m.start().nodes["b"].WaitPeer("c"), 3*time.Second)
			m.Up(m.hosts["a"])
			m.works()
		})
	}
}

func TestStaticPeersNeedNoMulticast(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "abc", "c")
	for name := range m.hosts {
		m.drop(name, "ip daddr 224.0.0.0/4")
	}
	m.startNode("b", "peer.static="+m.Addr(m.hosts["a"])+","+m.Addr(m.hosts["c"]))
	m.start().works()
}
