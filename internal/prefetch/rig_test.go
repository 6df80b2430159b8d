package prefetch

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"hopcache/internal/config"
)

const site = "http://s.test"

// rig is a web, and a cache in front of it that behaves as the proxy does. Tests
// run it in a synctest bubble, where a day passes at once.
type rig struct {
	*Manager
	t   *testing.T
	cfg Config

	mu      sync.Mutex
	web     map[string]string          // bodies by URL; "->URL" redirects, "!500" fails, "!no-store…" is not kept, "!hang" and "!stream" never end, "!slow…" gives 1 kB a second, "!unsized…" states no length
	other   func(*http.Request) string // answers for what web lacks; "" is a 404
	headers map[string]http.Header     // of the last request for each URL
	offline bool
	power   Power
	plugged chan struct{}
	moved   int // bytes of bodies that have been read from the web
	size    int64
	asked   map[string]int
	guarded map[string]bool
	copies  map[id]string
	urls    map[id]string
	sets    map[string]map[id]bool
}

type guardKey struct{}

func withRig(t *testing.T, web map[string]string, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{
			t: t, web: map[string]string{}, size: 1 << 20, asked: map[string]int{}, guarded: map[string]bool{}, headers: map[string]http.Header{},
			copies: map[id]string{}, urls: map[id]string{}, sets: map[string]map[id]bool{},
		}
		for url, body := range web {
			r.put(url, body)
		}
		r.cfg = Config{
			Prefetch: config.Default().Prefetch, File: filepath.Join(t.TempDir(), "prefetch.json"), Cache: (*rigCache)(r), Log: zerolog.Nop(),
			Guard:  func(ctx context.Context) context.Context { return context.WithValue(ctx, guardKey{}, true) },
			WayOut: func() (up bool) { r.with(func() { up = !r.offline }); return up },
		}
		r.power, r.plugged = Power{Charging: true}, make(chan struct{})
		r.cfg.Power, r.cfg.PowerChanged = func() (p Power) { r.with(func() { p = r.power }); return p }, r.plugged
		r.cfg.Pinned = func(object id) (pinned bool) {
			r.with(func() {
				for _, set := range r.sets {
					pinned = pinned || set[object]
				}
			})
			return pinned
		}
		r.restart()
		defer func() { r.Close() }()
		test(r)
	})
}

func (r *rig) with(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func whole(url string) string {
	if url[0] == '/' {
		return site + url
	}
	return url
}

func (r *rig) put(url, body string)    { r.with(func() { r.web[whole(url)] = body }) }
func (r *rig) remove(url string)       { r.with(func() { delete(r.web, whole(url)) }) }
func (r *rig) setOffline(offline bool) { r.with(func() { r.offline = offline }) }

func (r *rig) timesAsked(url string) (n int) {
	r.with(func() { n = r.asked[whole(url)] })
	return n
}

func (r *rig) requests() (n int) {
	r.with(func() {
		for _, times := range r.asked {
			n += times
		}
	})
	return n
}

func (r *rig) restart() {
	if r.Manager != nil {
		r.Close()
	}
	var err error
	if r.Manager, err = New(r.cfg); err != nil {
		r.t.Fatal(err)
	}
	synctest.Wait()
}

// pass lets time go by, and all work that fell due in it end.
func (r *rig) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) run(req Request, wantState string) Job {
	r.t.Helper()
	job, err := r.Start(req)
	if err != nil {
		r.t.Fatal(err)
	}
	synctest.Wait()
	if job, _ = r.Job(job.ID); job.State != wantState {
		r.t.Fatalf("the job is %s, want %s: %+v", job.State, wantState, job)
	}
	return job
}

func (r *rig) want(what string, ids func() []id, want string) {
	r.t.Helper()
	var got []string
	r.with(func() {
		for _, id := range ids() {
			got = append(got, strings.TrimPrefix(r.urls[id], site))
		}
	})
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(strings.FieldsSeq(want))) {
		r.t.Errorf("%s: %s\nwant: %s", what, strings.Join(got, " "), want)
	}
}

func (r *rig) wantCached(want string) {
	r.t.Helper()
	r.want("cached", func() []id { return slices.Collect(maps.Keys(r.copies)) }, want)
}

func (r *rig) wantPinned(want string) {
	r.t.Helper()
	r.want("pinned", func() (all []id) {
		for _, set := range r.sets {
			all = slices.AppendSeq(all, maps.Keys(set))
		}
		return all
	}, want)
}

type rigCache rig

func (c *rigCache) with(f func()) { (*rig)(c).with(f) }

func (c *rigCache) Fetch(req *http.Request) (resp *http.Response, result Result, err error) {
	url, cacheControl := req.URL.String(), req.Header.Get("Cache-Control")
	id, _ := c.ID(url)
	var body string
	var found bool
	c.with(func() {
		c.guarded[url] = req.Context().Value(guardKey{}) != nil
		if body, found = c.copies[id]; found && !strings.Contains(cacheControl, "max-age") {
			result.Source = "local"
			return
		}
		if strings.Contains(cacheControl, "only-if-cached") {
			err = errors.New("not cached")
			return
		}
		c.asked[url]++
		c.headers[url] = req.Header
		if body, found = c.web[url]; !found && c.other != nil {
			body = c.other(req)
			found = body != ""
		}
		if c.offline {
			err = errors.New("no way out")
		}
		result.Source = "origin"
	})
	w := httptest.NewRecorder()
	switch target, moved := strings.CutPrefix(body, "->"); {
	case err != nil:
		return nil, result, err
	case body == "!hang":
		<-req.Context().Done()
		return nil, result, req.Context().Err()
	case body == "!stream":
		reader, writer := io.Pipe()
		context.AfterFunc(req.Context(), func() { writer.CloseWithError(req.Context().Err()) })
		return &http.Response{StatusCode: http.StatusOK, ContentLength: -1, Body: reader}, Result{Source: "origin", Stored: true}, nil
	case !found:
		w.WriteHeader(http.StatusNotFound)
	case body == "!500":
		w.WriteHeader(http.StatusInternalServerError)
	case body == "!private":
		result.Why = "it is private"
	case strings.HasPrefix(body, "!no-store"):
		result.Why = "it is marked no-store"
	case moved:
		w.Header().Set("Location", target)
		w.WriteHeader(http.StatusFound)
		result.Stored = true
	default:
		w.Header().Set("Content-Type", map[string]string{"": "text/html", ".css": "text/css", ".png": "image/png"}[path.Ext(req.URL.Path)])
		if strings.HasPrefix(body, "<!doctype") {
			w.Header().Set("Content-Type", "text/html")
		}
		if strings.HasPrefix(body, "{") {
			w.Header().Set("Content-Type", "application/json")
		}
		result.Tunnelled = req.URL.Host == "tunnel.test"
		result.Stored = result.Source == "local" || c.Fits(int64(len(body)))
	}
	c.with(func() {
		old, held := c.copies[id]
		result.Validated = held && old == body && result.Source == "origin"
	})
	resp = w.Result()
	rest := strings.NewReader(body)
	resp.ContentLength = int64(len(body))
	resp.Body = io.NopCloser(readerFunc(func(p []byte) (int, error) {
		n, err := rest.Read(p[:min(len(p), 1000)])
		c.with(func() {
			if result.Source == "origin" && !result.Validated {
				c.moved += n
			}
			if err != nil && result.Stored {
				c.copies[id] = body
			}
		})
		if strings.HasPrefix(body, "!slow") {
			time.Sleep(time.Second)
		}
		return n, err
	}))
	if strings.HasPrefix(body, "!unsized") {
		resp.ContentLength = -1
	}
	return resp, result, nil
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (c *rigCache) ID(url string) (id, error) {
	sum := sha256.Sum256([]byte(url))
	c.with(func() { c.urls[id(sum[:16])] = url })
	return id(sum[:16]), nil
}

func (c *rigCache) Holds(id id) (ok bool) {
	c.with(func() { _, ok = c.copies[id] })
	return ok
}

func (c *rigCache) Size() int64       { return c.size }
func (c *rigCache) DiskError() string { return "" }

func (c *rigCache) Fits(size int64) bool {
	c.with(func() {
		for _, set := range c.sets {
			for id := range set {
				size += int64(len(c.copies[id]))
			}
		}
	})
	return size <= c.size
}

func (c *rigCache) Pin(set string, object id) error {
	c.with(func() {
		if c.sets[set] == nil {
			c.sets[set] = map[id]bool{}
		}
		c.sets[set][object] = true
	})
	return nil
}

func (c *rigCache) Unpin(set string, keep func(id) bool) {
	var ids map[id]bool
	c.with(func() { ids = maps.Clone(c.sets[set]) })
	maps.DeleteFunc(ids, func(id id, _ bool) bool { return !keep(id) })
	c.with(func() {
		if c.sets[set] = ids; len(ids) == 0 {
			delete(c.sets, set)
		}
	})
}

func (c *rigCache) PinSets() (names []string) {
	c.with(func() { names = slices.Collect(maps.Keys(c.sets)) })
	return names
}
