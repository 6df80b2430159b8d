package edition

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"

	"hopcache/internal/web"
)

// The states of a guide on a device, each of which says what to do.
const (
	Ready             = "ready"
	Filling           = "filling"
	WaitingForCharger = "waiting for a charger"
	TooSmall          = "too small"
	Stalled           = "stalled" // Error says why. The device keeps trying.
)

// Guide is how a guide stands on this device.
type Guide struct {
	URL     string `json:"url"`
	Edition uint64 `json:"edition"` // that is served; 0 if none is yet
	Whole   bool   `json:"whole"`   // all of that edition is on this device

	Latest  uint64 `json:"latest"` // the newest edition heard of, which the rest describe
	State   string `json:"state"`
	Files   int    `json:"files"`
	Bytes   int64  `json:"bytes"`
	Lacking int64  `json:"lacking"` // bytes still to come
	Error   string `json:"error,omitempty"`

	Misses     []Miss      `json:"misses,omitempty"`
	BadHolders []BadHolder `json:"bad_holders,omitempty"` // of any guide
}

// Miss is a URL that visitors asked for and the edition lacked.
type Miss struct {
	URL   string `json:"url"`
	Count int    `json:"count"`
}

// BadHolder is a device or a mirror that sent wrong bytes.
type BadHolder struct {
	Name  string `json:"name"`
	Count int    `json:"count"`
}

// Guides describes the published guides, by URL. A nil Manager has none.
func (m *Manager) Guides() []Guide {
	guides := []Guide{}
	if m == nil {
		return guides
	}
	var bad []BadHolder
	m.holders.mu.Lock()
	for _, name := range m.holders.blamed.top(maxReported) {
		bad = append(bad, BadHolder{name, m.holders.blamed[name]})
	}
	m.holders.mu.Unlock()

	m.mu.Lock()
	defer m.mu.Unlock()
	for _, address := range slices.Sorted(maps.Keys(m.guides)) {
		g := m.guides[address]
		if g.latest.withdraws() {
			continue
		}
		s := Guide{
			URL: g.url, Whole: g.whole, Latest: g.latest.Number, State: g.state, Files: g.latest.Files, Bytes: g.latest.Bytes,
			Misses: g.misses.top(), BadHolders: bad,
		}
		if g.state != Ready {
			s.Lacking = min(max(g.left.Load(), 0), s.Bytes)
		}
		if g.current != nil {
			s.Edition = g.current.head.Number
		}
		if g.failure != nil {
			s.Error = g.failure.Error()
		}
		guides = append(guides, s)
	}
	return guides
}

const (
	maxMisses   = 256
	maxReported = 20
	maxMissURL  = 400
)

// tally counts names in bounded memory.
type tally map[string]int

// add counts a name and returns its count. At the limit it takes the place of the rarest.
func (t *tally) add(name string, limit int) int {
	if *t == nil {
		*t = tally{}
	}
	if (*t)[name] == 0 && len(*t) >= limit {
		delete(*t, t.top(limit)[limit-1])
	}
	(*t)[name]++
	return (*t)[name]
}

// top returns the n most frequent names, the most frequent first.
func (t *tally) top(n int) []string {
	names := slices.SortedFunc(maps.Keys(*t), func(a, b string) int {
		return cmp.Or(cmp.Compare((*t)[b], (*t)[a]), strings.Compare(a, b))
	})
	return names[:min(len(names), n)]
}

// misses counts the URLs that a guide's edition lacked.
type misses struct {
	mu     sync.Mutex
	counts tally
}

func (ms *misses) top() (top []Miss) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	for _, address := range ms.counts.top(maxReported) {
		top = append(top, Miss{address, ms.counts[address]})
	}
	return top
}

// forget drops the URLs that ix has.
func (ms *misses) forget(ix *Index) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	maps.DeleteFunc(ms.counts, func(address string, _ int) bool { return ix.match(key{url: address}) != nil })
}

// Missed counts a request for which Resolve said Closed. Only its URL is kept,
// and of that nothing that looks as if it could tell visitors apart.
func (m *Manager) Missed(req *http.Request, address string) {
	t := m.table()
	if t == nil || req.Method != http.MethodGet && req.Method != http.MethodHead {
		return
	}
	origin, rest := web.Cut(address)
	address = origin + respell(rest)
	candidates := t.byOrigin[origin]
	if len(candidates) == 0 {
		return
	}
	s := candidates[max(slices.IndexFunc(candidates, func(s *serving) bool { return strings.HasPrefix(address, s.scope) }), 0)]
	if address = anonymous(address); s.current == nil || len(address) > maxMissURL {
		return
	}
	ms := &s.guide.misses
	ms.mu.Lock()
	count := ms.counts.add(address, maxMisses)
	ms.mu.Unlock()
	if count&(count-1) == 0 { // A report for each doubling is enough.
		m.tell()
	}
}

var (
	personalName = regexp.MustCompile(`(?i)token|sess|auth|user|visitor|client|device|ticket|mail|name|key|sig|pass|secret|code|phone|uu?id|^(sid|cid|q|s|query|search|lat|lon|lng)$`)
	plainValue   = regexp.MustCompile(`^([a-zA-Z][a-zA-Z_.-]{0,23})?[0-9.-]{0,6}$`)
	// personalSegment matches an address for mail, and a name without a dot that has seven digits or more.
	personalSegment = regexp.MustCompile(`@[a-zA-Z].*\.|^([a-zA-Z_=-]*\d){7}[\w=-]*$`)
)

// anonymous drops the parameters of a URL that are not plainly about content,
// and puts * for the segments of its path that look like identifiers.
func anonymous(address string) string {
	origin, rest := web.Cut(address)
	path, query, _ := strings.Cut(rest, "?")
	path, _, _ = strings.Cut(path, ";") // as in ;jsessionid=
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		if personalSegment.MatchString(segment) {
			segments[i] = "*"
		}
	}
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		name, value, _ := strings.Cut(parameter, "=")
		name, _ = url.QueryUnescape(name)
		return name == "" || !plainValue.MatchString(name) || personalName.MatchString(name) || !plainValue.MatchString(value) || bustsCaches(parameter, false)
	})
	if address = origin + strings.Join(segments, "/"); len(kept) > 0 {
		address += "?" + strings.Join(kept, "&")
	}
	return address
}
