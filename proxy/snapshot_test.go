package proxy

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
)

const asPage, byPage = "Accept: text/html", "Sec-Fetch-Mode: no-cors"

// deployable is a site whose files all say which version they belong to.
func deployable(t *testing.T, r *route, control string) (s *site, deploy func()) {
	var deployed atomic.Bool
	s = r.site(t, func(w http.ResponseWriter, req *http.Request, n int) {
		version := "old"
		if deployed.Load() {
			version = "new"
		}
		file(version, "Cache-Control: "+control)(w, req, n)
	})
	for _, path := range []string{"/page", "/app.js", "/lazy.js"} {
		s.pin(r.a, path)
	}
	snapshot(t, r.a)
	return s, func() { deployed.Store(true) }
}

func snapshot(t *testing.T, n *node) {
	t.Helper()
	if err := n.cfg.Store.Snapshot("site"); err != nil {
		t.Fatal(err)
	}
}

func (s *site) wantVersion(version string) {
	s.t.Helper()
	s.later("/page", asPage).want(200, version)
	s.later("/app.js", byPage).want(200, version)
	s.later("/lazy.js", byPage).want(200, version)
}

func TestHalfOfANewVersionDoesNotShowOffline(t *testing.T) {
	everyDevice(t, func(t *testing.T, r *route) {
		for _, control := range []string{"no-cache", "max-age=0", "max-age=3600"} {
			s, deploy := deployable(t, r, control)
			if control == "max-age=3600" {
				s.later("/lazy.js", byPage).want(200, "old") // A neighbour has been here before.
			}
			deploy()
			// Visitors reload the page after the deploy, or a refresh gets this far.
			s.first("/page", "Cache-Control: no-cache").want(200, "new")
			s.later("/page", asPage, "Cache-Control: no-cache").want(200, "new")
			s.later("/app.js", byPage, "Cache-Control: no-cache").want(200, "new")
			s.later("/page", asPage).want(200, "new") // With a way out, it follows the origin.
			s.stop()
			s.wantVersion("old")
		}
	})
}

func TestAWholeCrawlSwitchesAPin(t *testing.T) {
	everyDevice(t, func(t *testing.T, r *route) {
		s, deploy := deployable(t, r, "no-cache")
		deploy()
		for _, path := range []string{"/page", "/app.js", "/lazy.js"} {
			s.pin(r.a, path).want(200, "new")
		}
		snapshot(t, r.a)
		s.stop()
		s.wantVersion("new")
		if n := r.a.cfg.Store.Stats().Objects; n != 3 {
			t.Errorf("%d objects are stored for 3 files", n)
		}
	})
}

func TestANeighboursHalfDoesNotSpoilAWholePin(t *testing.T) {
	group := newGroup()
	r := &route{a: startNode(t, "a", group), b: startNode(t, "b", group, noUplink)}
	r.nodes = []*node{r.a, r.b}
	meet(t, r.nodes...)
	var deployed atomic.Bool
	s := r.site(t, func(w http.ResponseWriter, req *http.Request, n int) {
		if deployed.Load() {
			file("new", "Cache-Control: max-age=3600")(w, req, n)
		} else {
			file("old", "Cache-Control: max-age=0")(w, req, n)
		}
	})
	for _, path := range []string{"/page", "/app.js", "/lazy.js"} {
		s.pin(r.b, path)
	}
	snapshot(t, r.b)
	deployed.Store(true)
	s.first("/page").want(200, "new")
	s.stop()
	s.wantVersion("old")
}

func TestAPageFromOnePinKeepsToThatPin(t *testing.T) {
	group := newGroup()
	r := &route{a: startNode(t, "a", group), b: startNode(t, "b", group, noUplink)}
	other := startNode(t, "c", group)
	r.nodes = []*node{r.a, r.b, other}
	meet(t, r.nodes...)
	s, deploy := deployable(t, r, "no-cache")
	deploy()
	for _, path := range []string{"/page", "/app.js", "/lazy.js"} {
		s.pin(other, path).want(200, "new")
	}
	snapshot(t, other)
	s.stop()
	for range 5 {
		version := s.later("/page", asPage).wantStatus(200).body
		s.later("/app.js", byPage).want(200, version)
		s.later("/lazy.js", byPage).want(200, version)
	}
}

func TestANavigationThatIsAHitEndsTheFollowingOfAPin(t *testing.T) {
	r := single(startNode(t, "a"))
	var state atomic.Value
	state.Store("old")
	s := r.site(t, func(w http.ResponseWriter, req *http.Request, n int) {
		switch version := state.Load().(string); {
		case version == "down":
			w.WriteHeader(http.StatusServiceUnavailable)
		case strings.HasSuffix(req.URL.Path, "/fresh"):
			file(version, "Cache-Control: max-age=3600")(w, req, n)
		default:
			file(version, "Cache-Control: no-cache")(w, req, n)
		}
	})
	s.pin(r.a, "/page")
	s.pin(r.a, "/app.js")
	snapshot(t, r.a)
	s.first("/fresh", asPage).want(200, "old")

	// "Connection: close" sends the hit through net/http.
	for _, way := range []string{"Connection: close", "Connection: keep-alive"} {
		state.Store("down")
		s.first("/page", asPage, "Connection: close").want(200, "old")
		state.Store("new")
		s.first("/app.js", byPage, "Connection: close").want(200, "old")
		s.first("/fresh", asPage, way).has("Cache-Status", "hit")
		s.first("/app.js", byPage, "Connection: close").want(200, "new")
	}
}
