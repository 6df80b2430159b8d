package integration

import (
	"net"
	"testing"

	"hopcache/internal/testnet"
)

// Every destination here is a listener of the test's own, in its own namespaces.
func TestABaseStationGuardsItsOwnSurroundings(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.LinkLocal4, "azp", "z")
	inside := m.hosts["z"].StartOriginAt("0.0.0.0:0", testnet.Objects)
	_, port, _ := net.SplitHostPort(inside.Addr)
	printer := m.hosts["p"].StartOrigin(testnet.Objects)
	z, a := m.startNode("z"), m.startNode("a", "uplink.mode=off")
	m.online("a")

	refuse := func(url string) {
		t.Helper()
		for _, args := range [][]string{nil, {"--proxytunnel"}, {"--data", "x"}} {
			if r := a.Curl(url, args...); r.Status != 403 {
				t.Errorf("with %v: %v", args, r)
			}
		}
	}
	for _, host := range []string{"127.0.0.1", "localhost", "0.0.0.0", "::ffff:127.0.0.1", m.Addr(z.Host), "10.99.1.1"} {
		url := "http://" + net.JoinHostPort(host, port)
		z.Host.Curl(url+"/own").Want(t, 200, "")
		refuse(url + "/secret")
	}
	refuse(z.URL() + "/api/status")
	refuse(printer.URL + "/secret")
	if hits := inside.Hits("/secret") + printer.Hits("/secret"); hits > 0 {
		t.Errorf("%d requests got through", hits)
	}
	// Nor does what it has cached from there leave it.
	z.Curl(printer.URL+"/cached").Want(t, 200, "origin")
	refuse(printer.URL + "/cached")

	z.Kill()
	z.Set = []string{"uplink.relay_allow=" + m.Addr(m.hosts["p"]) + "/32"}
	z.Start()
	m.online("a")
	meshGet(t, a, printer, "/allowed", "base z 1")
	refuse("http://127.0.0.1:" + port + "/secret")
}

func TestStrangersShareOnlyPublicPlainObjects(t *testing.T) {
	t.Parallel()
	m := newMesh(t, testnet.IPv4, "azm", "z")
	secure := m.inet.StartTLSOrigin("guide.test", m.site)
	dns := m.inet.StartDNS()
	for _, name := range []string{"a", "z"} {
		n := m.hosts[name].NewNode(name, "peer.open=true", "https.intercept=guide.test", "https.extra_roots="+secure.RootFile, dns)
		n.Key = ""
		m.nodes[name] = n.Start()
	}
	a, z := m.start().nodes["a"], m.nodes["z"]
	m.get("z", "/public", "origin")
	z.Curl(secure.URL+"/page", "--insecure").Want(t, 200, "origin")
	z.Curl(secure.URL+"/page", "--insecure").Want(t, 200, "local")
	a.WaitPeer("z")

	m.get("a", "/public", "zone z 1")
	for what, r := range map[string]*testnet.Response{
		"an HTTPS object":   a.Curl(secure.URL+"/page", "--insecure"),
		"the uplink":        a.Curl(m.origin.URL + "/uncached"),
		"a tunnel":          a.Curl(m.origin.URL+"/uncached", "--proxytunnel"),
		"a node with a key": m.nodes["m"].Curl(m.origin.URL + "/public"),
	} {
		if r.Status != 504 {
			t.Errorf("%s: %v", what, r)
		}
	}
	if hits := m.origin.Hits("/uncached"); hits > 0 || a.Peers()["z"].Base {
		t.Errorf("%d requests used a stranger's uplink; peers %v", hits, a.Peers())
	}
}
