package edition

import (
	"bytes"
	"cmp"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"hopcache/internal/deeplink"
	"hopcache/internal/web"
	"hopcache/proxy/httpcache"
)

// Verdict says what editions have to do with a request.
type Verdict uint8

// The verdicts.
const (
	// Outside means that no guide uses the request's origin.
	Outside Verdict = iota
	// Closed means that a guide does, but lacks this request. Only the origin
	// itself may answer it: anybody's unsigned copy could put script into the guide.
	Closed
	// Found means that an edition answers.
	Found
)

// Answer is an edition's response to one request.
type Answer struct {
	Edition uint64
	Reply   *Reply
	// Plain says that the request is a GET, and that the response is Reply as
	// it stands, but for Range and If-None-Match.
	Plain bool

	client client
	moved  bool // The browser's cache may hold files of another edition.
}

// table is what is served. A switch replaces it whole, and it never changes.
type table struct {
	all      []*serving
	byOrigin map[string][]*serving // the longest scope first
}

type serving struct {
	guide             *guide
	origin, scope     string   // of the guide's URL, and its directory
	current, previous *edition // nil until the first index has come
}

func newServing(g *guide, current, previous *edition) *serving {
	return &serving{g, web.Site(g.url), directoryOf(g.url), current, previous}
}

func (m *Manager) table() *table {
	if m == nil {
		return nil
	}
	return m.served.Load()
}

func (m *Manager) serveLocked() {
	t := &table{byOrigin: map[string][]*serving{}}
	for _, address := range slices.Sorted(maps.Keys(m.guides)) {
		if g := m.guides[address]; !g.latest.withdraws() {
			t.all = append(t.all, newServing(g, g.current, g.previous))
		}
	}
	slices.SortStableFunc(t.all, func(a, b *serving) int { return cmp.Compare(len(b.scope), len(a.scope)) })
	for _, s := range t.all {
		if s.current == nil && m.pinnedLocked(s.guide.url) {
			continue // The pin serves until the first edition is whole.
		}
		origins := []string{s.origin}
		for _, e := range []*edition{s.current, s.previous} {
			if e != nil {
				origins = append(origins, e.index.origins...)
			}
		}
		for _, origin := range slices.Compact(slices.Sorted(slices.Values(origins))) {
			t.byOrigin[origin] = append(t.byOrigin[origin], s)
		}
	}
	if len(t.all) == 0 {
		t = nil
	}
	m.served.Store(t)
}

// Resolve decides how a client's request is answered. address is its URL as the
// proxy normalises it. The body of a POST may be read, and is then put back.
// Resolve may be called again for the same request, and on a nil Manager.
func (m *Manager) Resolve(req *http.Request, address string, from netip.Addr) (Answer, Verdict) {
	t := m.table()
	if t == nil {
		return Answer{}, Outside
	}
	origin, rest := web.Cut(address)
	candidates := t.byOrigin[origin]
	if candidates == nil {
		return Answer{}, Outside
	}
	if respelt := respell(rest); respelt != rest {
		address = origin + respelt
	}
	if len(candidates) > 1 {
		candidates = m.byRelevance(candidates, req, address, from)
	}
	if a, ok := m.resolve(candidates, req, address, from); ok {
		return a, Found
	}
	return Answer{}, Closed
}

// byRelevance orders guides that share an origin: for a new page by whose
// directory it lies in, and for a page's files by where the client last went.
func (m *Manager) byRelevance(candidates []*serving, req *http.Request, address string, from netip.Addr) []*serving {
	newPage := navigates(req.Header)
	outside := func(s *serving) int {
		if strings.HasPrefix(address, s.scope) {
			return 0
		}
		return 1
	}
	return slices.SortedStableFunc(slices.Values(candidates), func(a, b *serving) int {
		later := m.clients.last(clientOf(req, from, b.guide)).at.Compare(m.clients.last(clientOf(req, from, a.guide)).at)
		if newPage || later == 0 {
			return outside(a) - outside(b)
		}
		return later
	})
}

// A finder looks for a request in an index. They are tried from the strictest on.
type finder func(*Index, key) *row

var (
	fileFinders      = []finder{(*Index).find, (*Index).findLoosely}
	pageFinders      = []finder{(*Index).find, (*Index).findLoosely, (*Index).findAppPage}
	preflightFinders = []finder{(*Index).match, (*Index).findAnyPost}
)

// findAppPage finds the page that stands for all routes of a single-page app.
func (ix *Index) findAppPage(k key) *row {
	u, err := url.Parse(k.url)
	if err != nil {
		return nil
	}
	for _, candidate := range deeplink.Candidates(u) {
		if r := ix.find(key{url: candidate}); r != nil {
			return r
		}
	}
	return nil
}

func (ix *Index) findAnyPost(k key) *row { return ix.posts[withoutQuery(k.url)] }

func isPreflight(req *http.Request) bool {
	return req.Method == http.MethodOptions && req.Header["Access-Control-Request-Method"] != nil && req.Header["Origin"] != nil
}

func (m *Manager) resolve(candidates []*serving, req *http.Request, address string, from netip.Addr) (Answer, bool) {
	k, finders, newPage := key{url: address}, fileFinders, false
	switch {
	case req.Header["Upgrade"] != nil:
		return Answer{}, false
	case req.Method == http.MethodGet:
		if newPage = navigates(req.Header); web.OpensPage(req.Header) {
			finders = pageFinders
		}
	case req.Method == http.MethodHead:
	case isPreflight(req):
		finders = preflightFinders
	case req.Method != http.MethodPost || !keyByBody(candidates, req, &k):
		return Answer{}, false
	}
	for _, find := range finders {
		for _, s := range candidates {
			if s.current == nil {
				continue
			}
			c := clientOf(req, from, s.guide)
			e, r := m.findFor(s, c, newPage, find, k)
			if r == nil {
				continue
			}
			a := Answer{Edition: e.head.Number, Reply: r.replyFor(s.origin), client: c}
			if newPage {
				a.moved = m.visit(s, c, visit{edition: e, moved: !hasCopyOf(req.Header, a.Reply)})
			} else if a.Reply.isPage && e == s.current && req.Method == http.MethodGet && fromScript(req.Header) {
				m.visit(s, c, visit{edition: e, scripted: true})
			}
			h := req.Header
			a.Plain = req.Method == http.MethodGet && !a.moved && a.Reply.Status == http.StatusOK && a.Reply.suits(h) && h["If-Match"] == nil && h["If-Modified-Since"] == nil
			return a, true
		}
	}
	if s := candidates[0]; newPage && s.current != nil && strings.HasPrefix(address, s.origin) {
		m.visit(s, clientOf(req, from, s.guide), visit{edition: s.current, moved: true}) // The origin's page goes best with the newest files.
	}
	return Answer{}, false
}

// findFor looks in the editions that a client may be served from. A new page
// comes from the current one, and a page's files from the page's own.
func (m *Manager) findFor(s *serving, c client, newPage bool, find finder, k key) (*edition, *row) {
	var last visit
	if s.previous != nil {
		last = m.clients.last(c)
	}
	order := [...]*edition{last.edition, s.current, s.previous}
	if newPage {
		// A link in an open page still works, but a page that was taken out is gone for everybody else.
		order = [...]*edition{s.current, last.edition, nil}
	} else if last.scripted {
		if r := find(s.current.index, k); r != nil && httpcache.IsHTML(r.Header) {
			return s.current, r
		}
	}
	for i, e := range order {
		if e == nil || slices.Contains(order[:i], e) {
			continue
		}
		// Nobody is bound to hold the bodies of an edition before the previous one.
		if r := find(e.index, k); r != nil && (e == s.current || e == s.previous || m.objects.has(r.Body)) {
			return e, r
		}
	}
	return nil, nil
}

// hasCopyOf reports whether a browser has had this very page from an edition. Any
// other that we do not know may hold files from before the guide was published.
func hasCopyOf(h http.Header, r *Reply) bool {
	return h["If-None-Match"] != nil && httpcache.NotModified(h, r.Header)
}

// keyByBody completes k for a POST that some edition may hold, and reports whether it did.
func keyByBody(candidates []*serving, req *http.Request, k *key) bool {
	posted := func(e *edition) bool { return e != nil && e.index.findAnyPost(*k) != nil }
	if req.ContentLength > MaxRequestBody || !slices.ContainsFunc(candidates, func(s *serving) bool { return posted(s.current) || posted(s.previous) }) {
		return false
	}
	var body []byte
	var err error
	if rest := req.Body; rest != nil && rest != http.NoBody {
		body, err = io.ReadAll(io.LimitReader(rest, MaxRequestBody+1))
		again := io.Reader(bytes.NewReader(body))
		if err != nil || len(body) > MaxRequestBody {
			again = io.MultiReader(again, rest)
		}
		req.Body = struct {
			io.Reader
			io.Closer
		}{again, rest}
	}
	k.body = bodyKey(body)
	return err == nil && len(body) <= MaxRequestBody
}
