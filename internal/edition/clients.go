package edition

import (
	"hash/maphash"
	"maps"
	"net/http"
	"net/netip"
	"sync"
	"time"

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

var agentSeed = maphash.MakeSeed()

func clientOf(req *http.Request, addr netip.Addr, g *guide) client {
	if addr.IsLoopback() {
		addr = netip.Addr{} // A browser may use 127.0.0.1 and ::1 in turn.
	}
	return client{addr, maphash.String(agentSeed, web.First(req.Header, "User-Agent")), g}
}

// visit is a client's last navigation.
type visit struct {
	edition  *edition
	at       time.Time
	scripted bool
	moved    bool // from another edition, and the browser has not been told yet
}

// clients remembers the edition of each open page. It is never written to disk or sent.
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

// navigate puts a client on an edition, and reports whether it has come from another.
func (cs *clients) navigate(c client, e *edition, scripted bool) (moved bool) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	old, known := cs.visits[c]
	if cs.visits == nil {
		cs.visits = map[client]visit{}
	}
	if !known && len(cs.visits) == maxClients {
		oldest, at := c, time.Now()
		for other, v := range cs.visits {
			if !v.at.After(at) {
				oldest, at = other, v.at
			}
		}
		delete(cs.visits, oldest)
	}
	moved = !scripted && (old.moved || known && old.edition != e)
	cs.visits[c] = visit{e, time.Now(), scripted, moved}
	return moved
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
