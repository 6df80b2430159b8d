package edition

import (
	"maps"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"hopcache/internal/web"
)

const (
	maxClients = 4096
	// scriptedLoad is how long a program that is no browser stays on the edition
	// whose page it has fetched. It may never navigate again.
	scriptedLoad = 3 * time.Second
)

// client is one browser's use of one guide. Browsers on one device are told apart by their User-Agent.
type client struct {
	addr  netip.Addr
	agent uint64
	guide *guide
}

func clientOf(req *http.Request, addr netip.Addr, g *guide) client {
	if addr.IsLoopback() {
		addr = netip.Addr{} // A browser may use 127.0.0.1 and ::1 in turn.
	}
	return client{addr, xxhash.Sum64String(web.First(req.Header, "User-Agent")), g}
}

// visit is a client's last navigation.
type visit struct {
	edition  *edition
	at       time.Time
	scripted bool
	moved    bool // The browser's cache may hold files of another version, and it has not been told yet.
}

// clients remembers the edition of each open page. It is never sent, and
// only the pages that an update has left behind are written to disk.
type clients struct {
	mu     sync.RWMutex
	visits map[client]visit
}

func (cs *clients) last(c client) visit {
	cs.mu.RLock()
	v := cs.visits[c]
	cs.mu.RUnlock()
	if v.scripted && time.Since(v.at) > scriptedLoad {
		return visit{}
	}
	return v
}

// navigate records a client's visit, and returns it with the one before. v.moved
// says what to assume of a browser that is not known.
func (cs *clients) navigate(c client, v visit) (now, before visit) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	old, known := cs.visits[c]
	if cs.visits == nil {
		cs.visits = map[client]visit{}
	}
	if !known && len(cs.visits) == maxClients {
		oldest, at := c, time.Now()
		for other, seen := range cs.visits {
			if !seen.at.After(at) {
				oldest, at = other, seen.at
			}
		}
		delete(cs.visits, oldest)
	}
	if v.at = time.Now(); known && !old.scripted && !v.scripted {
		v.moved = old.moved || old.edition != v.edition
	}
	cs.visits[c] = v
	return v, old
}

// openPage is a browser whose page is of a guide's previous edition.
type openPage struct {
	Addr  netip.Addr `json:"address,omitzero"` // none for this device
	Agent uint64     `json:"agent,string"`
}

// on lists the browsers whose pages are of e.
func (cs *clients) on(e *edition) (pages []openPage) {
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	for c, v := range cs.visits {
		if v.edition == e && !v.scripted {
			pages = append(pages, openPage{c.addr, c.agent})
		}
	}
	return pages
}

// visit puts a client on an edition, and reports whether its browser's cache must be cleared.
func (m *Manager) visit(s *serving, c client, v visit) (moved bool) {
	v, before := m.clients.navigate(c, v)
	if s.previous != nil && before.edition == s.previous && v.edition != s.previous && !before.scripted {
		// Otherwise a restart would put the new page back on the previous edition.
		m.mu.Lock()
		defer m.mu.Unlock()
		if err := m.saveLocked(); err != nil {
			m.cfg.Log.Warn().Err(err).Msg("cannot record that a browser has moved to the new edition")
		}
	}
	return v.moved
}

// told notes that a client has been sent the news of its move.
func (cs *clients) told(c client) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if v, ok := cs.visits[c]; ok {
		v.moved = false
		cs.visits[c] = v
	}
}

func (cs *clients) forget(g *guide) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	maps.DeleteFunc(cs.visits, func(c client, _ visit) bool { return c.guide == g })
}

// navigates reports whether a client goes on to a new page. A service worker
// answers navigations itself, and all that we see is the check of its script.
func navigates(h http.Header) bool { return h["Service-Worker"] != nil || web.LeavesPage(h) }

// fromScript reports whether a request has none of the marks of one that a page has made.
func fromScript(h http.Header) bool {
	return h["Sec-Fetch-Mode"] == nil && h["Sec-Fetch-Dest"] == nil && h["Referer"] == nil && h["Origin"] == nil
}
