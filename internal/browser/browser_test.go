package browser

import (
	"errors"
	"mime"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"

	"hopcache/internal/testnet"
)

// fakeWeb is a transport that answers from a map, so that nothing leaves the process.
type fakeWeb struct {
	files map[string]string
	mu    sync.Mutex
	asked []string
}

func (s *fakeWeb) RoundTrip(r *http.Request) (*http.Response, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked = append(s.asked, r.Method+" "+r.URL.String())
	w := httptest.NewRecorder()
	if kind := mime.TypeByExtension(path.Ext(r.URL.Path)); kind != "" {
		w.Header().Set("Content-Type", kind)
	}
	_, _ = w.WriteString(s.files[r.URL.Path] + " ")
	return w.Result(), nil
}

const app = `<!doctype html><main></main>
<form action=/search><button>Search</button></form><form method=post action=/order id=order></form>
<button onclick="order.submit()">Order</button><button onclick="confirm('Sure?') && load('confirmed')">Ask</button>
<button onclick="location = '/app/other.html'">Leave</button><a href=/app/plain.html>Plain</a>
<button onclick="slide < 3 && load('slide' + ++slide)">Next</button>
<div style="height: 3000px"></div><p id=end>End</p>
<script>
let slide = 0
const load = name => fetch('/data/' + name), main = document.querySelector('main')
function show() {
  const room = location.pathname.split('/')[3]
  main.innerHTML = room ? '<button>Listen</button>' : '<a href=/app/room/1>One</a> <a href=/app/room/2>Two</a> <a href=/shop/1/2>Shop</a>'
  if (room) main.firstChild.onclick = () => load('talk' + room)
  for (const a of main.querySelectorAll('a')) a.onclick = event => { event.preventDefault(); history.pushState(0, '', a.href); show() }
}
show()
new IntersectionObserver(([seen]) => seen.isIntersecting && load('end')).observe(end)
navigator.serviceWorker.register('worker.js')
fetch('/report', { method: 'POST' })
fetch('https://api.test/query', { method: 'POST', headers: { 'Content-Type': 'application/json' } }).then(reply => reply.json())
</script>`

func TestVisit(t *testing.T) {
	site := &fakeWeb{files: map[string]string{"/app/": app, "/app/worker.js": `oninstall = event => event.waitUntil(fetch('/data/precached'))`}}
	b, err := Start(t.Context(), Options{Path: testnet.Need(t, "chromium", "chromium-browser", "google-chrome"), Transport: site})
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	const origin = "https://guide.test"
	v, err := b.Visit(t.Context(), Task{URL: origin + "/app/", Within: origin + "/app/"})
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, r := range v.Requests {
		if r.Status == http.StatusOK && !strings.HasSuffix(r.URL, "favicon.ico") {
			got = append(got, strings.TrimPrefix(r.URL, origin))
		}
	}
	slices.Sort(got)
	want := "/app/ /app/worker.js /data/end /data/precached /data/slide1 /data/slide2 /data/slide3 /data/talk1 /data/talk2"
	if got := strings.Join(slices.Compact(got), " "); got != want {
		t.Errorf("it asked for %s\nwant %s", got, want)
	}
	site.mu.Lock()
	defer site.mu.Unlock()
	for _, asked := range site.asked {
		if !strings.HasPrefix(asked, "GET "+origin) {
			t.Errorf("the transport was given %s", asked)
		}
	}
	if !slices.Equal(v.Posts, []string{"https://api.test/query"}) {
		t.Errorf("want only the POST whose reply was read: %v", v.Posts)
	}
	if !slices.Contains(v.Links, origin+"/app/other.html") || !slices.Contains(v.Links, origin+"/app/plain.html") ||
		!slices.Contains(v.Routes, origin+"/app/room/2") || v.Cut || v.Errors != nil {
		t.Errorf("links %v, routes %v, cut %v, errors %v", v.Links, v.Routes, v.Cut, v.Errors)
	}
}

func TestFind(t *testing.T) {
	if _, err := Find("/no/such/browser"); err == nil || errors.Is(err, ErrNotFound) || !strings.Contains(err.Error(), "/no/such/browser") {
		t.Errorf("a wrong setting gives %v", err)
	}
}
