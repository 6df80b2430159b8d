package edition

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func add(t *testing.T, req Request, status int, body string, fields ...string) func(*Builder) {
	return func(b *Builder) {
		h := http.Header{}
		for i := 0; i < len(fields); i += 2 {
			h.Add(fields[i], fields[i+1])
		}
		must(b.Add(t.Context(), req, status, h, strings.NewReader(body)))
	}
}

func serve(t *testing.T, s site, more ...func(*Builder)) *device {
	d := newDevice(t)
	must(d.Publish(t.Context(), guideURL, d.build(s, more...), false))
	return d
}

func TestRangesConditionsAndHead(t *testing.T) {
	film := noise("film", 3*blockSize)
	d := serve(t, site{"film.mp4": film, "empty.css": nil}, add(t, Request{URL: guideURL + "old"}, 301, "", "Location", "/new"))
	whole := d.get("film.mp4").want(t, 1, 200, film)
	etag := whole.Header.Get("Etag")
	if !whole.Plain || etag == "" || whole.Header.Get("Cache-Control") != "no-cache" {
		t.Errorf("plain %v, header %v", whole.Plain, whole.Header)
	}
	for _, c := range []struct {
		fields []string
		status int
		body   []byte
	}{
		{[]string{"Range", "bytes=300000-300009"}, 206, film[300000:300010]},
		{[]string{"Range", "bytes=-5", "If-Range", etag}, 206, film[len(film)-5:]},
		{[]string{"Range", "bytes=0-5", "If-Range", `"another edition's"`}, 200, film},
		{[]string{"Range", "bytes=0-1,5-6"}, 200, film},
		{[]string{"Range", "bytes=9999999-"}, 416, nil},
		{[]string{"If-None-Match", "W/" + etag}, 304, nil},
		{[]string{"If-None-Match", `"other"`}, 200, film},
		{[]string{"If-Match", `"other"`}, 412, nil},
	} {
		d.get("film.mp4", c.fields...).want(t, 1, c.status, c.body)
	}
	// A date says nothing after a rollback.
	d.get("film.mp4", "If-Modified-Since", "Fri, 01 Jan 2100 00:00:00 GMT").want(t, 1, 200, film)
	if got := d.do("HEAD", guideURL+"film.mp4", "").want(t, 1, 200, nil).Header.Get("Content-Length"); got != fmt.Sprint(len(film)) {
		t.Errorf("HEAD gives the length %s", got)
	}
	d.get("empty.css").want(t, 1, 200, nil)
	if got := d.get("old", "Range", "bytes=0-").want(t, 1, 301, nil).Header.Get("Location"); got != "/new" {
		t.Errorf("Location: %s", got)
	}
}

func TestCodingsAreUndoneForThoseWhoLackThem(t *testing.T) {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(io.WriteString(w, "let a = 1"))
	check(t, w.Close())
	d := serve(t, nil, add(t, Request{URL: guideURL + "a.js"}, 200, packed.String(), "Content-Encoding", "gzip"))
	d.get("a.js", "Accept-Encoding", "br, gzip").want(t, 1, 200, packed.Bytes())
	f := d.get("a.js", "Accept-Encoding", "identity", "Range", "bytes=0-2").want(t, 1, 200, []byte("let a = 1"))
	if f.Header["Content-Encoding"] != nil || f.Header.Get("Vary") != "Accept-Encoding" || d.get("a.js").Plain {
		t.Errorf("header %v", f.Header)
	}
}

func TestPostsAndCORS(t *testing.T) {
	const api = "https://api.test/graphql"
	d := serve(t, site{"": nil},
		add(t, Request{"POST", api, []byte(`{"query":"{room}","variables":{"id":1}}`)}, 200, "one"),
		add(t, Request{"POST", api, []byte(`{"query":"{room}","variables":{"id":2}}`)}, 200, "two"),
		add(t, Request{URL: "https://fonts.test/a.woff2"}, 200, "font", "Access-Control-Allow-Origin", "*"))
	f := d.do("POST", api, `{ "variables": {"id": 2}, "query": "{room}" }`).want(t, 1, 200, []byte("two"))
	if got := f.Header.Get("Access-Control-Allow-Origin"); got != "https://guide.test" {
		t.Errorf("the API allows %q", got)
	}
	for _, body := range []string{`{"query":"mutation"}`, strings.Repeat("x", MaxRequestBody+9)} {
		if f := d.do("POST", api, body); f.verdict != Closed || string(f.body) != body {
			t.Errorf("another POST: verdict %d, with %d of its %d bytes left for the origin", f.verdict, len(f.body), len(body))
		}
	}
	f = d.do("OPTIONS", api, "", "Origin", "https://guide.test", "Access-Control-Request-Method", "POST", "Access-Control-Request-Headers", "content-type")
	if h := f.want(t, 1, 204, nil).Header; h.Get("Access-Control-Allow-Headers") != "content-type" || h.Get("Access-Control-Allow-Origin") != "https://guide.test" {
		t.Errorf("preflight: %v", h)
	}
	if got := d.do("GET", "https://fonts.test/a.woff2", "").Header.Get("Access-Control-Allow-Origin"); got != "*" {
		t.Errorf("the font allows %q", got)
	}
	if got := []Verdict{d.do("GET", api, "").verdict, d.do("GET", "https://other.test/", "").verdict}; !slices.Equal(got, []Verdict{Closed, Outside}) {
		t.Errorf("verdicts %v", got)
	}
}

func TestLooseMatchingAndDeepLinks(t *testing.T) {
	s := site{}
	for _, name := range []string{"", "data.json?_=1700000000000", "app.js?v=3", "item?id=1&lang=en", "item?id=2&lang=en", "watch?v=abc", "a(b).png", "app/hopcache-any-route"} {
		s[name] = []byte("is " + name)
	}
	d := serve(t, s)
	for asked, want := range map[string]string{
		"?utm_source=qr": "", "data.json": "data.json?_=1700000000000", "data.json?t=1800000000123": "data.json?_=1700000000000",
		"data.json?0.123456789": "data.json?_=1700000000000", "app.js?v=4": "app.js?v=3", "item?lang=en&id=2&cb=9": "item?id=2&lang=en", "a%28b%29.png": "a(b).png",
	} {
		d.get(asked, byPage...).want(t, 1, 200, s[want])
	}
	for _, asked := range []string{"item?id=3&lang=en", "item?id=1", "watch?v=xyz", "app/exhibit/3"} {
		if f := d.get(asked, byPage...); f.verdict != Closed {
			t.Errorf("%s got %q", asked, f.body)
		}
	}
	d.get("app/exhibit/3", navigation...).want(t, 1, 200, s["app/hopcache-any-route"])
	if f := d.get("elsewhere", navigation...); f.verdict != Closed {
		t.Errorf("a page outside the app got %q", f.body)
	}
}

func TestAnOpenPageKeepsItsEdition(t *testing.T) {
	one := site{"": []byte("1"), "app.js": []byte("app 1"), "lazy-1.js": []byte("lazy 1"), "removed.html": []byte("removed")}
	two := site{"": []byte("2"), "app.js": []byte("app 2"), "lazy-2.js": []byte("lazy 2")}
	other := func(fields []string) []string { return append([]string{"User-Agent", "another browser"}, fields...) }
	d := serve(t, one)
	d.get("", navigation...).want(t, 1, 200, one[""])
	d.publish(two)

	d.get("app.js", byPage...).want(t, 1, 200, one["app.js"])
	d.get("", "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "iframe").want(t, 1, 200, one[""])
	d.get("app.js", other(byPage)...).want(t, 2, 200, two["app.js"])
	if d.get("removed.html", other(navigation)...).verdict != Closed {
		t.Error("a page that was taken out opens for a new visitor")
	}
	d.get("lazy-1.js", other(byPage)...).want(t, 1, 200, one["lazy-1.js"])
	d.get("removed.html", navigation...).want(t, 1, 200, one["removed.html"])

	d.publish(two.with("app.js", []byte("app 3")))
	d.get("app.js", byPage...).want(t, 1, 200, one["app.js"])
	moved := d.get("", navigation...).want(t, 3, 200, two[""])
	d.get("app.js", byPage...).want(t, 3, 200, []byte("app 3"))
	if again := d.get("", navigation...); moved.Header.Get("Clear-Site-Data") != `"cache"` || moved.Plain || again.Header["Clear-Site-Data"] != nil {
		t.Errorf("the browser's cache must be cleared at the move, and only then: %v, %v", moved.Header, again.Header)
	}

	// A service worker hides navigations, but for the check of its own script.
	d.publish(two.with("app.js", []byte("app 4")))
	d.get("lazy-2.js", "Service-Worker", "script").want(t, 4, 200, two["lazy-2.js"])
	d.get("app.js", byPage...).want(t, 4, 200, []byte("app 4"))
}

func TestARestartKeepsAnOpenPageOnItsEdition(t *testing.T) {
	one := site{"": []byte("1"), "app.js": []byte("app 1")}
	two := site{"": []byte("2"), "app.js": []byte("app 2")}
	d := serve(t, one)
	d.get("", navigation...)
	d.publish(two)
	d = d.restart()
	d.get("app.js", byPage...).want(t, 1, 200, one["app.js"])
	d.get("", append([]string{"Sec-Purpose", "prefetch"}, navigation...)...).want(t, 1, 200, one[""])
	d.get("app.js", append([]string{"User-Agent", "another"}, byPage...)...).want(t, 2, 200, two["app.js"])

	d.get("", navigation...).want(t, 2, 200, two[""])
	d.restart().get("app.js", byPage...).want(t, 2, 200, two["app.js"])
}

func TestAnUnknownBrowserClearsItsCacheUnlessItHasThePage(t *testing.T) {
	d := serve(t, site{"": []byte("1")})
	etag := d.get("").Header.Get("Etag")
	for agent, c := range map[string]struct {
		copy  []string
		clear bool
	}{
		"no copy": {nil, true}, "the origin's": {[]string{"If-None-Match", `"x"`}, true}, "ours": {[]string{"If-None-Match", etag}, false},
	} {
		fields := slices.Concat([]string{"User-Agent", agent}, navigation, c.copy)
		if first, second := d.get("", fields...), d.get("", fields...); first.Header["Clear-Site-Data"] != nil != c.clear || second.Header["Clear-Site-Data"] != nil {
			t.Errorf("with %s: %v, and then %v", agent, first.Header, second.Header)
		}
	}
}

func TestGuidesThatShareAnOrigin(t *testing.T) {
	d := newDevice(t)
	for _, name := range []string{"a", "b"} {
		ix := d.build(site{name + "/": []byte(name), "shared.js": []byte("for " + name)})
		must(d.Publish(t.Context(), guideURL+name+"/", ix, false))
	}
	for _, name := range []string{"a", "b", "a"} {
		d.get(name+"/", navigation...).want(t, 1, 200, []byte(name))
		d.get("shared.js", byPage...).want(t, 1, 200, []byte("for "+name))
	}
}

func TestMissesCarryNoIdentity(t *testing.T) {
	d := serve(t, site{"": nil})
	for _, asked := range []string{
		"room?id=3&token=abc&u=ann%40example.test", "room?id=3&sid=9&x=8f14e45fceea167a5a36dedd4bea2543", "room;jsessionid=1?id=3",
		"visitors/550e8400-e29b-41d4-a716-446655440000/likes", "visitors/ann@example.test/likes", "logo@2x.png",
	} {
		d.get(asked, "Cookie", "who=ann")
	}
	want := []Miss{{guideURL + "room?id=3", 3}, {guideURL + "visitors/*/likes", 2}, {guideURL + "logo@2x.png", 1}}
	if got := d.guide().Misses; !slices.Equal(got, want) {
		t.Errorf("misses %v, want %v", got, want)
	}
	d.publish(site{"": nil, "room?id=3": nil})
	if got := d.guide().Misses; !slices.Equal(got, want[1:]) {
		t.Errorf("after adding the first: %v", got)
	}
	for i := range 3 * maxMisses {
		d.get(fmt.Sprint("scan", i))
	}
	if got := d.guide().Misses; len(got) != maxReported || got[0] != want[1] {
		t.Errorf("after many others: %v", got)
	}
}

func TestPreviewServesADraftToNobodyElse(t *testing.T) {
	d := newDevice(t)
	ix := d.build(site{"a.js": []byte("draft")})
	resp := d.Preview(httptest.NewRequest("GET", guideURL+"a.js?_=1", nil), guideURL, ix)
	defer resp.Body.Close()
	if got := string(must(io.ReadAll(resp.Body))); got != "draft" || d.get("a.js").verdict != Outside {
		t.Errorf("the preview gives %q, and a client %v", got, d.get("a.js").verdict)
	}
	if d.Preview(httptest.NewRequest("GET", guideURL+"b.js", nil), guideURL, ix) != nil { //nolint:bodyclose // There is none.
		t.Error("the preview answers what the draft lacks")
	}
}

func TestAPlainHitAllocatesNothing(t *testing.T) {
	d := serve(t, makeSite(1, 50, 10))
	d.publish(makeSite(2, 50, 10))
	address := guideURL + "rooms/3/picture-3.jpg"
	req := httptest.NewRequest("GET", address, nil)
	if n := testing.AllocsPerRun(100, func() {
		if a, _ := d.Resolve(req, address, netip.Addr{}); !a.Plain || d.Stored(a.Reply) == nil {
			t.Fatal("no plain hit")
		}
	}); n > 0 {
		t.Errorf("%v allocations", n)
	}
}
