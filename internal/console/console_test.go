package console

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"hopcache/internal/activity"
	"hopcache/internal/config"
	"hopcache/internal/prefetch"
	"hopcache/internal/store"
	"hopcache/internal/uplink"
	"hopcache/peer"
	"hopcache/replacement"
)

// fixture is a console with a real store and recorder. It plays the network and the proxy itself.
type fixture struct {
	*testing.T
	Config
	handler http.Handler
	network peer.Status
}

func (f *fixture) Status() peer.Status           { return f.network }
func (*fixture) ID(url string) (store.ID, error) { return store.IDOf(url), nil }
func (*fixture) QueueToken(url string) string    { return "for " + url }

// offline is a cache that can fetch nothing.
type offline struct {
	*fixture
	*store.Store
}

func (offline) Fetch(*http.Request) (*http.Response, prefetch.Result, error) {
	return nil, prefetch.Result{}, errors.New("no way out")
}
func (offline) Holds(store.ID) bool { return false }
func (offline) Size() int64         { return 1 << 20 }
func (offline) Fits(int64) bool     { return true }
func (offline) DiskError() string   { return "" }
func (offline) PinSets() []string   { return nil }

func newFixture(t *testing.T) *fixture {
	cfg := config.Default()
	cfg.Node.Name, cfg.Proxy.Allow = "<i>hall</i>", []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	f := &fixture{T: t, Config: Config{
		Settings: func() *config.Config { return cfg },
		Addr:     func() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: 3128} },
		Eviction: func() string { return "w" },
		CAPEM:    func() []byte { return nil },
		Uplink:   func() uplink.Status { return uplink.Status{Mode: "off", Why: "uplink.mode is off"} },
		Recorder: activity.NewRecorder(),
		Battery:  func() (float64, bool) { return 0.5, true },
	}}
	f.Network, f.Proxy = f, f
	rule, err := replacement.New("w", replacement.Options{})
	f.must(err)
	f.Store, err = store.Open(store.Options{Dir: t.TempDir(), MaxSize: 8 << 20, MemorySize: 1 << 20, Rule: rule})
	f.must(err)
	f.Prefetch, err = prefetch.New(prefetch.Config{
		File: filepath.Join(t.TempDir(), "prefetch.json"), Cache: offline{f, f.Store},
		Guard: uplink.Guarded, WayOut: func() bool { return false }, Power: func() prefetch.Power { return prefetch.Power{Charging: true} },
	})
	f.must(err)
	t.Cleanup(func() {
		f.Prefetch.Close()
		f.must(f.Store.Close())
	})
	f.handler = New(f.Config)
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) hold(urls ...string) {
	for _, u := range urls {
		e, err := f.Store.Create(store.Meta{URL: u, Status: 200, Header: http.Header{}, Size: 4, Lifetime: time.Hour, Share: true})
		f.must(err)
		w, err := e.Writer(0)
		f.must(err)
		_, err = w.Write([]byte("body"))
		f.must(errors.Join(err, w.Finish()))
	}
}

// tablet makes a request come from another allowed device.
var tablet = []string{"From", "192.0.2.9:5000", "Host", "192.0.2.1:3128"}

// do makes a request. Among the header's names and values, From sets the caller's address.
func (f *fixture) do(route, body string, header ...string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(route, " ")
	ctx := context.WithValue(f.Context(), http.LocalAddrContextKey, f.Addr())
	r := httptest.NewRequestWithContext(ctx, method, path, strings.NewReader(body))
	r.Host, r.RemoteAddr = "127.0.0.1:3128", "127.0.0.1:5000"
	r.Header.Set("Content-Type", "application/json")
	for pair := range slices.Chunk(header, 2) {
		switch pair[0] {
		case "Host":
			r.Host = pair[1]
		case "From":
			r.RemoteAddr = pair[1]
		default:
			r.Header.Set(pair[0], pair[1])
		}
	}
	w := httptest.NewRecorder()
	f.handler.ServeHTTP(w, r)
	return w
}

func (f *fixture) json(route, body string, out any) {
	f.Helper()
	w := f.do(route, body)
	if w.Code/100 != 2 {
		f.Fatalf("%s: %d %s", route, w.Code, w.Body)
	}
	f.must(json.Unmarshal(w.Body.Bytes(), out))
}

func TestGuards(t *testing.T) {
	f := newFixture(t)
	for _, c := range []struct {
		name   string
		header []string
		want   int
	}{
		{"loopback", nil, 200},
		{"localhost", []string{"Host", "LocalHost.:3128"}, 200},
		{"IPv6", []string{"Host", "[::1]:3128", "From", "[::1]:9"}, 200},
		{"own LAN address", []string{"Host", "192.0.2.1:3128", "From", "[::ffff:192.0.2.1]:9"}, 200},
		{"own page", []string{"Origin", "http://127.0.0.1:3128", "Sec-Fetch-Site", "same-origin"}, 200},
		{"rebound name", []string{"Host", "site.test:3128", "Origin", "http://site.test:3128"}, 403},
		{"look-alike name", []string{"Host", "127.0.0.1.site.test"}, 403},
		{"foreign address", []string{"Host", "192.0.2.77:3128"}, 403},
		{"no host", []string{"Host", ""}, 403},
		{"foreign origin", []string{"Origin", "http://site.test"}, 403},
		{"a front's origin", []string{"Origin", "http://127.0.0.1:8080"}, 403},
		{"opaque origin", []string{"Origin", "null"}, 403},
		{"embedded elsewhere", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "script"}, 403},
		{"passed on by a proxy", []string{"Via", "1.1 other"}, 403},
		{"passed on by a web server", []string{"X-Forwarded-For", "192.0.2.9"}, 403},
		{"tablet", tablet, 403},
		{"tablet naming loopback", []string{"From", "192.0.2.9:5000"}, 403},
	} {
		f.hold("http://guide.test/")
		read, change := f.do("GET /api/cache", "", c.header...), f.do("POST /api/purge", `{"all":true}`, c.header...)
		if held := f.Store.Stats().Objects; read.Code != c.want || change.Code != c.want || (held == 0) != (c.want == 200) {
			t.Errorf("%s: read %d, change %d, %d objects left; want %d", c.name, read.Code, change.Code, held, c.want)
		}
	}
	if w := f.do("GET /healthz", "", "Host", "site.test"); w.Code != 403 {
		t.Errorf("a public route answered a foreign host with %d", w.Code)
	}
	if w := f.do("GET /", "", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"); w.Code != 200 {
		t.Errorf("a followed link got %d", w.Code)
	}
}

func TestTabletsSeeNoURL(t *testing.T) {
	f := newFixture(t)
	f.hold("http://secret.test/")
	f.Recorder.Record(activity.Event{URL: "http://secret.test/", Source: activity.Local})
	f.must(f.Prefetch.Enqueue("http://secret.test/"))
	f.network.Static = []peer.StaticPeer{{Address: "secret.test"}}

	for _, path := range []string{"/", "/setup", "/proxy.pac", "/healthz", "/metrics", "/api/status", "/api/series", "/assets/console.css"} {
		if w := f.do("GET "+path, "", tablet...); w.Code != 200 || strings.Contains(w.Body.String(), "secret") {
			t.Errorf("%s: %d %s", path, w.Code, w.Body)
		}
	}
	for _, route := range []string{
		"GET /api/requests", "GET /api/cache", "GET /api/prefetch", "GET /api/prefetch/1", "POST /api/prefetch",
		"DELETE /api/prefetch/1", "POST /api/purge", "POST /api/unpin", "POST /queue", "DELETE /api/queue",
	} {
		if w := f.do(route, "{}", tablet...); w.Code != 403 {
			t.Errorf("%s: %d", route, w.Code)
		}
	}
	setup := f.do("GET /setup", "", tablet...).Body.String()
	if !strings.Contains(setup, "QR code of http://192.0.2.1:3128/proxy.pac") || strings.Contains(setup, "group key") || strings.Contains(setup, "<i>") {
		t.Errorf("a tablet's set-up page:\n%s", setup)
	}
}

func TestStatusAndMetrics(t *testing.T) {
	f := newFixture(t)
	if body := f.do("GET /api/status", "").Body.String(); strings.Contains(body, "null") {
		t.Errorf("a lone node's status has a null: %s", body)
	}
	f.network.Peers = []peer.Peer{{Name: "b", Hops: 1, Battery: -1}, {Name: "c", Hops: 2, Base: true, Via: "b", Battery: 0.75}}
	f.network.Drops = map[string]uint64{"replay": 2, "wrong key": 1}
	f.Recorder.Record(activity.Event{Source: activity.Zone, Hops: 1, Bytes: 1500, Duration: 3 * time.Millisecond})
	f.Recorder.Record(activity.Event{Source: activity.Base, Hops: 2, Bytes: 9000})

	if body := f.do("GET /api/status", "").Body.String(); !strings.Contains(body, `"peers":[{"name":"b","hops":1,"base":false`) {
		t.Errorf("status = %s", body)
	}
	var s Status
	f.json("GET /api/status", "", &s)
	if len(s.Bases) != 1 || s.Bases[0].Via != "b" || s.Peers[0].Battery != nil || *s.Peers[1].Battery != 0.75 {
		t.Errorf("peers = %+v", s.Peers)
	}
	// One frame came one hop in place of three.
	if want := 2 * (1.9*1500 + 454 + 0.5*1500 + 356) / 1e6; s.Saved.UplinkBytes != 1500 || math.Abs(s.Saved.ModelledJoules-want) > 1e-6 {
		t.Errorf("saved = %+v, want %v J", s.Saved, want)
	}

	text := f.do("GET /metrics", "").Body.String()
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v %v", problems, err)
	}
	for line := range strings.Lines(text) {
		if line[0] != '#' && !strings.HasPrefix(line, "hopcache_") {
			t.Errorf("foreign metric %s", line)
		}
	}
	for _, want := range []string{
		`requests_total{source="zone"} 1`, "peers 2", `dropped_total{reason="replay"} 2`, "battery_ratio 0.5",
		`request_duration_seconds_bucket{source="zone",le="0.001"} 0`, `request_duration_seconds_bucket{source="zone",le="10"} 1`,
	} {
		if !strings.Contains(text, "\nhopcache_"+want+"\n") {
			t.Errorf("no %s in the metrics", want)
		}
	}
}

func TestHistory(t *testing.T) {
	f := newFixture(t)
	f.Recorder.Record(activity.Event{URL: "http://user:word@guide.test/A", Source: activity.Error, Trail: []string{"asked b"}})
	f.Recorder.Record(activity.Event{URL: "http://guide.test/b", Source: activity.Zone})
	for query, want := range map[string]int{"": 2, "limit=1": 1, "limit=0": 2, "q=test/a": 1, "source=zone": 1, "q=word": 0} {
		var got struct{ Requests []request }
		if f.json("GET /api/requests?"+query, "", &got); len(got.Requests) != want || strings.Contains(fmt.Sprint(got), "word") {
			t.Errorf("%q gave %+v, want %d", query, got.Requests, want)
		}
	}
}

func TestPurge(t *testing.T) {
	f := newFixture(t)
	f.must(f.Store.Pin("site", store.IDOf("http://a.test/pinned")))
	for request, want := range map[string]Purged{
		`{"url":"http://a.test/x/1#top"}`:           {1, 0},
		`{"url":"http://a.test/x/"}`:                {0, 0},
		`{"url":"http://a.test/x/","prefix":true}`:  {2, 0},
		`{"url":"HTTP://A.test:80", "prefix":true}`: {3, 1},
		`{"url":"http://a.test/pinned"}`:            {1, 1},
		`{"all":true}`:                              {3, 0},
	} {
		f.hold("http://a.test/x/1", "http://a.test/x/2", "http://a.test/pinned", "http://a.test.other.test/")
		var got Purged
		var left Listing
		f.json("POST /api/purge", request, &got)
		if f.json("GET /api/cache?limit=1", "", &left); got != want || left.Total != 4-want.Removed || len(left.Objects) != 1 {
			t.Errorf("%s: %+v with %d left, want %+v", request, got, left.Total, want)
		}
	}
}

func TestQueueNeedsItsToken(t *testing.T) {
	f := newFixture(t)
	const page = "http://guide.test/?a=%3Cb%3E"
	post := func(token string) int {
		form := url.Values{"url": {page}, "token": {token}}.Encode()
		return f.do("POST /queue", form, "Content-Type", "application/x-www-form-urlencoded", "Origin", "http://guide.test").Code
	}
	if code := post(f.QueueToken("http://other.test/")); code != 403 || len(f.Prefetch.Queue()) != 0 {
		t.Errorf("another page's token: %d", code)
	}
	if code := post(f.QueueToken(page)); code != 200 || len(f.Prefetch.Queue()) != 1 {
		t.Errorf("the right token: %d", code)
	}
	if w := f.do("DELETE /api/queue?url="+url.QueryEscape(page), ""); w.Code != 200 || len(f.Prefetch.Queue()) != 0 {
		t.Errorf("removal: %d %s", w.Code, w.Body)
	}
}

func TestBadRequestsNameTheCause(t *testing.T) {
	f := newFixture(t)
	for _, c := range []struct {
		route, body string
		status      int
		want        string
	}{
		{"POST /api/purge", `{}`, 400, "either"},
		{"POST /api/purge", `{"urls":"x"}`, 400, "unknown field"},
		{"POST /api/purge", `{"url":"ftp://a.test/"}`, 400, "http"},
		{"POST /api/prefetch", `{"url":"` + strings.Repeat("x", maxBody), 413, "32 MiB"},
		{"POST /api/unpin", `{"url":"http://a.test/"}`, 404, "not pinned"},
		{"GET /api/prefetch/none", "", 404, "no such job"},
		{"GET /api/cache?offset=-1", "", 400, "offset must be"},
		{"GET /api/series?span=soon", "", 400, "span must be"},
		{"GET /api/requests?source=moon", "", 400, "source must be"},
		{"GET /ca.crt", "", 404, "https.intercept"},
		{"GET /assets/..%2Fpages%2Fsetup.html", "", 404, "no such asset"},
	} {
		if w := f.do(c.route, c.body); w.Code != c.status || !strings.Contains(w.Body.String(), c.want) {
			t.Errorf("%s: %d %s, want %d %s", c.route, w.Code, w.Body, c.status, c.want)
		}
	}
	if w := f.do("POST /api/purge", `{"all":true}`, "Content-Type", "text/plain"); w.Code != 415 {
		t.Errorf("a form's content type got %d", w.Code)
	}
}

func TestPACNamesTheAddressThatWasAsked(t *testing.T) {
	f := newFixture(t)
	for host, want := range map[string]string{
		"192.0.2.1:3128": "192.0.2.1:3128", "[::1]:81": "[::1]:81", "0.0.0.0:3128": "127.0.0.1:3128", "localhost": "localhost:80",
		`[::1%"+x+"]:81`: "[::1]:81",
	} {
		if pac := f.do("GET /proxy.pac", "", "Host", host).Body.String(); !strings.Contains(pac, `return "PROXY `+want+`; DIRECT"`) {
			t.Errorf("Host %s:\n%s", host, pac)
		}
	}
}

func TestOfferedAddresses(t *testing.T) {
	var own []netip.Prefix
	for _, s := range []string{"127.0.0.1/8", "fe80::1/64", "fd00::1/64", "10.0.0.1/8", "192.0.2.1/24", "192.0.2.1/24"} {
		own = append(own, netip.MustParsePrefix(s))
	}
	for allow, want := range map[string]string{"192.0.2.9/32": "[192.0.2.1]", "fd00::/64": "[fd00::1]", "198.51.100.0/24": "[10.0.0.1 192.0.2.1]"} {
		if got := fmt.Sprint(offered(netip.IPv6Unspecified(), own, []netip.Prefix{netip.MustParsePrefix(allow)})); got != want {
			t.Errorf("allowing %s offers %s, want %s", allow, got, want)
		}
	}
}
