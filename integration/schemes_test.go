package integration

import (
	"fmt"
	"testing"

	"hopcache/internal/testnet"
	"hopcache/policy"
)

// The base station is outside a's zone, and s is beside a, off the path to it.
func TestEverySchemeOnRealNodes(t *testing.T) {
	t.Parallel()
	// These look for no copy off the path.
	incurious := map[string]bool{"none": true, "simplecache": true, "cachedata": true, "cachepath": true, "hybridcache": true}
	for _, scheme := range policy.Schemes() {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			chain := "sabcz"
			if scheme == "simplesearch" { // it keeps only what has come five hops
				chain = "sabcdez"
			}
			m := newMesh(t, testnet.IPv4, chain, "z").start("peer.scheme=" + scheme)
			a := m.nodes["a"]
			m.online("s")
			m.online("a")

			m.get("a", "/page", fmt.Sprint("base z ", len(chain)-2))
			if r := m.get("a", "/page", ""); (r.Cache.Detail == "local") == (scheme == "none") {
				t.Errorf("asked again: %v", r)
			}
			a.Curl(m.origin.URL+"/echo", "--data", "x").Want(t, 200, "base").WantBody(t, []byte("POST x"))
			a.Curl(m.origin.URL+"/tunnelled", "--proxytunnel").Want(t, 200, "").WantBody(t, testnet.Body("/tunnelled", 1024))
			for _, name := range []string{"b", "a"} {
				m.nodes[name].Curl(m.origin.URL+"/account?cc=private,max-age=600").Want(t, 200, "base")
			}
			if hits := m.origin.Hits("/account"); hits != 2 {
				t.Errorf("two nodes got a private reply with %d requests", hits)
			}

			m.get("s", "/shared", "base z")
			m.origin.Stop()
			if err := m.nodes["z"].Stop(); err != nil {
				t.Fatal(err)
			}
			if !incurious[scheme] {
				m.get("a", "/shared", "zone")
			}
			a.Curl(m.origin.URL+"/nowhere").Want(t, 504, "")
		})
	}
}
