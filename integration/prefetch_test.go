package integration

import (
	"bytes"
	"fmt"
	"html"
	"maps"
	"mime"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"hopcache/internal/prefetch"
	"hopcache/internal/testnet"
)

// tourSite sends no cache headers and no validators, as many small sites do.
type tourSite struct {
	mu     sync.Mutex
	files  map[string]string
	hang   string // a path that is never answered
	portal string // where every request is sent instead, if set
}

var tourFiles = map[string]string{
	"/tour/": `<link rel=stylesheet href=/static/site.css><script type=module src=app.js></script>
		<a href="room.html">Room</a> <a href=/shop/>Shop</a> <img srcset="small.png 1x, large.png 2x">`,
	"/tour/room.html":     `<video src=film.mp4 poster=small.png><track src=film.vtt></video>`,
	"/tour/app.js":        `import "./lib.js"`,
	"/tour/lib.js":        `export {}`,
	"/tour/small.png":     string(testnet.Body("small", 3000)),
	"/tour/large.png":     string(testnet.Body("large", 40_000)),
	"/tour/film.mp4":      string(testnet.Body("film", 400_000)),
	"/tour/film.vtt":      "WEBVTT",
	"/tour/sitemap.xml":   `<urlset><url><loc>/tour/unlinked.html</loc></url></urlset>`,
	"/tour/unlinked.html": "Only the sitemap names this page.",
	"/static/site.css":    `@import "fonts.css";`,
	"/static/fonts.css":   `@font-face { src: url(text.woff2) }`,
	"/static/text.woff2":  string(testnet.Body("font", 9000)),
}

func newTourSite() *tourSite { return &tourSite{files: maps.Clone(tourFiles)} }

func (s *tourSite) edit(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *tourSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	body, found := s.files[r.URL.Path]
	hang, portal := s.hang == r.URL.Path, s.portal
	s.mu.Unlock()
	switch {
	case hang:
		<-r.Context().Done()
	case portal != "":
		http.Redirect(w, r, portal, http.StatusFound)
	case strings.HasPrefix(r.URL.Path, "/other/"):
		testnet.Objects.ServeHTTP(w, r)
	case !found:
		http.NotFound(w, r)
	default:
		if strings.HasSuffix(r.URL.Path, ".woff2") {
			w.Header().Set("Vary", "Origin, User-Agent")
		}
		w.Header()["Content-Type"] = []string{mime.TypeByExtension(path.Ext(r.URL.Path))}
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(body))
	}
}

func mustCLI(t *testing.T, n *testnet.Node, args ...string) string {
	t.Helper()
	out, err := n.CLI(args...)
	if err != nil {
		t.Fatalf("hopcache %v: %v\n%s", args, err, out)
	}
	return out
}

type prefetchReport struct {
	Jobs  []prefetch.Job
	Pins  []prefetch.Pin
	Queue []prefetch.Queued
}

func prefetchState(t *testing.T, n *testnet.Node) (state prefetchReport) {
	t.Helper()
	if err := n.API("/api/prefetch", &state); err != nil {
		t.Fatal(err)
	}
	return state
}

func waitForPin(t *testing.T, n *testnet.Node, what string, ready func(prefetch.Pin) bool) {
	t.Helper()
	testnet.Wait(t, 30*time.Second, what, func() bool {
		pins := prefetchState(t, n).Pins
		return len(pins) == 1 && ready(pins[0])
	})
}

func pinIsDone(p prefetch.Pin) bool { return p.State == prefetch.Done }

func TestPinnedSiteOutlivesAFloodAndItsOrigin(t *testing.T) {
	t.Parallel()
	host := testnet.Loopback(t)
	origin := host.StartOrigin(newTourSite())
	a := host.StartNode("a", "cache.max_size=1MiB", "cache.max_stale=0")
	wantInOutput(t, mustCLI(t, a, "prefetch", "--pin", "--no-browser", origin.URL+"/tour/"), fmt.Sprintf("Pinned %s/tour/: %d files", origin.URL, len(tourFiles)))
	if origin.Hits("/shop/") > 0 {
		t.Error("the crawl left its path")
	}
	for i := range 40 {
		a.Curl(fmt.Sprintf("%s/other/%d?size=100000", origin.URL, i)).Want(t, 200, "origin")
	}
	var status struct{ Cache struct{ Evictions int } }
	if err := a.API("/api/status", &status); err != nil || status.Cache.Evictions < 20 {
		t.Fatalf("the flood evicted %d objects: %v", status.Cache.Evictions, err)
	}
	origin.Stop()
	a.Kill()
	a.Start()

	b := host.StartNode("b")
	b.WaitPeer("a")
	for path, body := range tourFiles {
		b.Curl(origin.URL+path, "-H", "Origin: "+origin.URL).Want(t, 200, "zone").WantBody(t, []byte(body))
	}

	wantInOutput(t, mustCLI(t, a, "unpin", origin.Addr+"/tour"), "Unpinned")
	if out := mustCLI(t, a, "ls", "--pinned"); strings.Contains(out, "/tour/") {
		t.Errorf("still pinned:\n%s", out)
	}
}

func TestSecondTabletFillsFromTheFirst(t *testing.T) {
	t.Parallel()
	host := testnet.Loopback(t)
	origin := host.StartOrigin(newTourSite())
	a := host.StartNode("a", "prefetch.pin="+origin.URL+"/tour/")
	waitForPin(t, a, "the configured pin", pinIsDone)
	b := host.StartNode("b")
	b.WaitPeer("a")
	wantInOutput(t, mustCLI(t, b, "prefetch", "--pin", origin.URL+"/tour/"), fmt.Sprint(len(tourFiles), " from other devices' caches"))
	origin.Stop()
	a.Kill()
	for path, body := range tourFiles {
		if n := origin.Hits(path); n != 1 {
			t.Errorf("the origin was asked for %s %d times", path, n)
		}
		b.Curl(origin.URL+path).Want(t, 200, "local").WantBody(t, []byte(body))
	}
}

func TestScheduledRefresh(t *testing.T) {
	t.Parallel()
	host, site := testnet.Loopback(t), newTourSite()
	origin := host.StartOrigin(site)
	a := host.StartNode("a", "prefetch.pin="+origin.URL+"/tour/", "prefetch.refresh=1s")
	waitForPin(t, a, "the configured pin", pinIsDone)

	const edited = "<img src=new.png>"
	site.edit(func() { site.files["/tour/room.html"], site.files["/tour/new.png"] = edited, "new" })
	waitForPin(t, a, "a refresh that swaps the film for a picture", func(p prefetch.Pin) bool { return p.Files == len(tourFiles)-1 })
	origin.Stop()
	waitForPin(t, a, "a failed refresh", func(p prefetch.Pin) bool { return strings.Contains(p.Error, "could not be refreshed") })
	a.Curl(origin.URL+"/tour/room.html").Want(t, 200, "local").WantBody(t, []byte(edited))
	if out := mustCLI(t, a, "ls", "--pinned"); !strings.Contains(out, "new.png") || !strings.Contains(out, "text.woff2") || strings.Contains(out, "film.mp4") {
		t.Errorf("want the site's present files pinned, and no others:\n%s", out)
	}
}

func TestPinSurvivesAPortal(t *testing.T) {
	t.Parallel()
	host, site := testnet.Loopback(t), newTourSite()
	origin, portal := host.StartOrigin(site), host.StartOrigin(newTourSite())
	a := host.StartNode("a")
	mustCLI(t, a, "prefetch", "--pin", "--no-browser", origin.URL+"/tour/")
	site.edit(func() { site.portal = strings.Replace(portal.URL, "127.0.0.1", "localhost", 1) + "/tour/unlinked.html" })
	out, _ := a.CLI("prefetch", "--pin", "--no-browser", origin.URL+"/tour/")
	wantInOutput(t, out, "the old copies are kept")
	origin.Stop()
	a.Curl(origin.URL+"/tour/").Want(t, 200, "local").WantBody(t, []byte(tourFiles["/tour/"]))
	wantInOutput(t, mustCLI(t, a, "ls", "--pinned"), "film.mp4", "text.woff2")
}

func TestPinThatCannotFit(t *testing.T) {
	t.Parallel()
	host := testnet.Loopback(t)
	origin := host.StartOrigin(newTourSite())
	a := host.StartNode("a", "cache.max_size=256KiB")
	out, err := a.CLI("prefetch", "--pin", "--no-browser", origin.URL+"/tour/")
	if wantInOutput(t, out, "does not fit", "cache.max_size"); err == nil {
		t.Error("the command reported success")
	}
}

func TestCancelledCrawlLetsGoOfAStream(t *testing.T) {
	t.Parallel()
	host := testnet.Loopback(t)
	var left atomic.Bool
	origin := host.StartOrigin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write(testnet.Body("radio", 100_000))
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		left.Store(true)
	}))
	a := host.StartNode("a")
	crawl := host.Start("prefetch", typed(t, t.TempDir(), "prefetch", "--listen", a.Addr, origin.URL+"/radio.mp3"))
	testnet.Wait(t, 30*time.Second, "the first bytes", func() bool {
		jobs := prefetchState(t, a).Jobs
		return len(jobs) == 1 && jobs[0].Bytes > 0
	})
	if crawl.Stop() == nil {
		t.Error("an interrupted crawl reported success")
	}
	wantInOutput(t, crawl.Output(), "run the same command to resume")
	testnet.Wait(t, 30*time.Second, "the node to hang up", left.Load)
}

func TestCrawlResumesAfterAKill(t *testing.T) {
	t.Parallel()
	host, site := testnet.Loopback(t), newTourSite()
	site.hang = "/tour/film.mp4"
	origin := host.StartOrigin(site)
	a := host.StartNode("a")
	list := filepath.Join(t.TempDir(), "pages.csv")
	text := fmt.Sprintf("\uFEFFRoom;Address\r\nHall;%[1]s/tour/\r\nFirst;%[1]s/tour/room.html\r\n", origin.URL)
	if err := os.WriteFile(list, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	told := make(chan string, 1)
	go func() {
		out, _ := a.CLI("prefetch", "--pin", "--no-browser", "--file", list)
		told <- out
	}()
	testnet.Wait(t, 30*time.Second, "all but the film", func() bool {
		jobs := prefetchState(t, a).Jobs
		return len(jobs) == 1 && jobs[0].Files == len(tourFiles)-3
	})
	a.Kill()
	wantInOutput(t, <-told, "takes this job up again")

	site.edit(func() { site.hang = "" })
	a.Start()
	waitForPin(t, a, "the resumed crawl", pinIsDone)
	if n := origin.Hits("/tour/large.png"); n != 1 {
		t.Errorf("a file from before the kill was fetched %d times", n)
	}
	origin.Stop()
	a.Curl(origin.URL+"/tour/film.mp4").Want(t, 200, "local").WantBody(t, []byte(tourFiles["/tour/film.mp4"]))
}

func TestPageQueuedOfflineArrivesWithABaseStation(t *testing.T) {
	t.Parallel()
	host := testnet.Loopback(t)
	origin := host.StartOrigin(newTourSite())
	tablet := host.StartNode("tablet", "uplink.mode=off")
	page := tablet.Curl(origin.URL+"/tour/room.html", "-H", "Accept: text/html").Want(t, 504, "")
	action := regexp.MustCompile(`action="([^"]+)"`).FindSubmatch(page.Body)
	if action == nil {
		t.Fatalf("the error page has no form:\n%s", page.Body)
	}
	form := []string{"-H", "Origin: " + origin.URL}
	for _, input := range regexp.MustCompile(`name="(url|token)" value="([^"]*)"`).FindAllStringSubmatch(string(page.Body), -1) {
		form = append(form, "--data-urlencode", input[1]+"="+html.UnescapeString(input[2]))
	}
	host.Curl(string(action[1]), form...).Want(t, 200, "")
	tablet.Kill()
	if tablet.Start(); len(prefetchState(t, tablet).Queue) != 1 {
		t.Fatal("the queue did not survive a restart")
	}

	base := host.StartNode("base", "uplink.mode=on", "uplink.relay_allow=127.0.0.1")
	testnet.Wait(t, 30*time.Second, "an empty queue", func() bool { return len(prefetchState(t, tablet).Queue) == 0 })
	base.Kill()
	for _, path := range []string{"/tour/room.html", "/tour/film.mp4", "/tour/small.png"} {
		tablet.Curl(origin.URL+path).Want(t, 200, "local").WantBody(t, []byte(tourFiles[path]))
	}
}

func TestALargeRefreshOfAPinComesOnTheCharger(t *testing.T) {
	t.Parallel()
	const size = 40 << 20 // Far more than the sockets' buffers take unread.
	version := func(n int) map[string][]byte {
		return map[string][]byte{"/": fmt.Appendf(nil, "<p>%d<video src=film.mp4></video>", n), "/film.mp4": testnet.Body(fmt.Sprint(n), size)}
	}
	var site atomic.Pointer[map[string][]byte]
	var confirmed atomic.Int32
	first, second := version(1), version(2)
	site.Store(&first)
	host := testnet.Loopback(t)
	origin := host.StartOrigin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		files := *site.Load()
		if files[r.URL.Path] == nil {
			http.NotFound(w, r)
			return
		}
		tag := fmt.Sprintf(`"%c"`, files["/"][3])
		if w.Header().Set("ETag", tag); r.URL.Path == "/film.mp4" && r.Header.Get("If-None-Match") == tag {
			confirmed.Add(1)
		}
		http.ServeContent(w, r, r.URL.Path, time.Time{}, bytes.NewReader(files[r.URL.Path]))
	}))
	a := host.StartNode("a", "prefetch.refresh=1s")
	a.Found()
	a.Must("fleet", "set", "energy.charging=false")
	a.Must("prefetch", "--pin", "--no-browser", origin.URL+"/")
	testnet.Wait(t, time.Minute, "refreshes that move nothing to go on", func() bool { return confirmed.Load() >= 2 })
	wantOffline := func(files map[string][]byte) {
		t.Helper()
		origin.Stop()
		for path, body := range files {
			a.Curl(origin.URL+path).Want(t, 200, "local").WantBody(t, body)
		}
		origin.Start()
	}

	before := origin.BytesSent()
	site.Store(&second)
	waitForPin(t, a, "the pin to wait", func(p prefetch.Pin) bool { return p.State == prefetch.Waiting })
	if wantInOutput(t, a.Must("status"), "waits for a charger"); origin.BytesSent()-before > size/2 {
		t.Errorf("the origin sent %d bytes", origin.BytesSent()-before)
	}
	wantOffline(first)

	plugged := time.Now()
	a.Must("fleet", "set", "energy.charging=true")
	waitForPin(t, a, "the refresh", func(p prefetch.Pin) bool { return p.Refreshed.After(plugged) })
	wantOffline(second)
}
