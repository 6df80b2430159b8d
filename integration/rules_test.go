package integration

import (
	"fmt"
	"net/http"
	"testing"

	"hopcache/internal/testnet"
)

const operatorRules = `
[[cache.rules]]
match = "http://guide.test/lasting/*"
min_ttl = "1h"
ignore_query = ["utm_*"]

[[cache.rules]]
match = "guide.test/live/*"
bypass = true

[[cache.rules]]
match = "*.test/mine/*"
never_share = true

[[cache.rules]]
match = "http://guide.test/*/kept"
offline = true
`

func TestOperatorRulesFromAConfigFile(t *testing.T) {
	t.Parallel()
	hosts, inet := tabletAndBase(t, testnet.DefaultRoute)
	origin := inet.StartOriginAt(inet.IP+":80", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if cc := r.URL.Query().Get("cc"); cc != "" {
			w.Header().Set("Cache-Control", cc)
		}
		fmt.Fprint(w, r.URL.Path)
	}))
	dns := inet.StartDNS()
	tablet, base := hosts[0].NewNode("tablet"), hosts[1].NewNode("base", dns)
	tablet.Config, base.Config = operatorRules, operatorRules
	base.Start()
	tablet.Start().WaitBase("base")

	const site = "http://guide.test"
	for _, c := range []struct {
		why, path, first, later string
		fetches                 int // for two requests at the base station and then two at the tablet
	}{
		{"no rule, no lifetime", "/other/a", "", "", 4},
		{"no rule, a lifetime", "/other/b", "?cc=max-age=600", "?cc=max-age=600", 1},
		{"min_ttl", "/lasting/a", "", "", 1},
		{"ignore_query", "/lasting/b", "?id=1&utm_source=poster", "?utm_medium=qr&id=1", 1},
		{"other parameters count", "/lasting/c", "?id=1", "?id=2", 2},
		{"no rule shares a private reply", "/lasting/kept", "?cc=private", "?cc=private", 4},
		{"bypass", "/live/a", "?cc=max-age=600", "?cc=max-age=600", 4},
		{"never_share", "/mine/a", "?cc=max-age=600", "?cc=max-age=600", 2},
	} {
		base.Curl(site+c.path+c.first).Want(t, 200, "origin")
		for _, n := range []*testnet.Node{base, tablet, tablet} {
			n.Curl(site+c.path+c.later).Want(t, 200, "").WantBody(t, []byte(c.path))
		}
		if got := origin.Hits(c.path); got != c.fetches {
			t.Errorf("%s: %d fetches, want %d", c.why, got, c.fetches)
		}
	}

	const strict = "?cc=max-age=0,must-revalidate"
	base.Curl(site+"/other/kept"+strict).Want(t, 200, "origin")
	base.Curl(site+"/other/lost"+strict).Want(t, 200, "origin")
	origin.Stop()
	for _, n := range []*testnet.Node{base, tablet} {
		n.Curl(site+"/other/kept"+strict).Want(t, 200, "").WantBody(t, []byte("/other/kept"))
		n.Curl(site+"/other/lost"+strict).Want(t, http.StatusGatewayTimeout, "")
	}
	tablet.Curl(site+"/lasting/kept?cc=private").Want(t, http.StatusGatewayTimeout, "")
}
