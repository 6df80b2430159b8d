package prefetch

import (
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"hopcache/internal/prefetch/links"
	"hopcache/internal/web"
)

const (
	maxWaitingLoads = 1024
	// joinDelay gathers a page's files, so that the pins are saved once for all of them.
	joinDelay = 250 * time.Millisecond
)

// A load is a file that a browser on this device was given.
type load struct{ url, referer string }

// Loaded says that a browser on this device was given a stored, shareable file.
// If the referring page is pinned, the file joins the pin. It never blocks.
func (m *Manager) Loaded(url, referer string) {
	if referer == "" || m.cfg.Pinned == nil {
		return
	}
	select {
	case m.loads <- load{url, referer}:
	default: // it joins when it is next loaded
	}
}

func (m *Manager) joinLoads() {
	var due <-chan time.Time
	for {
		select {
		case <-m.ctx.Done():
			return
		case l := <-m.loads:
			m.noteLoad(l)
		case <-m.jobEnded:
		case <-due:
			m.joinWaiting()
			due = nil
			continue
		}
		if due == nil && len(m.waitingLoads) > 0 {
			due = time.After(joinDelay)
		}
	}
}

func (m *Manager) noteLoad(l load) {
	if id, err := m.cfg.Cache.ID(l.url); err != nil || m.cfg.Pinned(id) || len(m.waitingLoads) >= maxWaitingLoads {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.pinFor(l) != nil {
		m.waitingLoads[l.url] = l
	}
}

// pinFor returns the pin whose page made a request, or nil. Of several it takes
// the one with the longest directory. The caller holds mu.
func (m *Manager) pinFor(l load) (best *pinned) {
	// To another origin a browser tells only the page's origin.
	from, to := links.Resolve(&url.URL{}, l.referer), links.Resolve(&url.URL{}, l.url)
	if from == nil || to == nil {
		return nil
	}
	referer, longest := from.String(), 0
	onlyOrigin := web.Origin(from) != web.Origin(to) && referer == web.Origin(from)+"/"
	for _, name := range slices.Sorted(maps.Keys(m.pins)) {
		p := m.pins[name]
		for _, dir := range p.Memory.Directories {
			if (strings.HasPrefix(withoutQuery(from)+"/", dir) || onlyOrigin && strings.HasPrefix(dir, referer)) && len(dir) > longest {
				best, longest = p, len(dir)
			}
		}
		is := func(known string) bool { return known == referer || onlyOrigin && strings.HasPrefix(known, referer) }
		if best == nil && (slices.ContainsFunc(p.Memory.Referrers, is) || slices.ContainsFunc(p.Request.urls(), is)) {
			best = p
		}
	}
	return best
}

func (m *Manager) joinWaiting() {
	for key, l := range m.waitingLoads {
		if m.ctx.Err() == nil && m.join(l) {
			delete(m.waitingLoads, key)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.save()
}

// join completes a file, of which a player may have read only part, and pins it.
// It reports false if that must wait, since a job would release what it has not met.
func (m *Manager) join(l load) (settled bool) {
	m.mu.Lock()
	p := m.pinFor(l)
	if p == nil || m.running(p.Name, true) != nil {
		m.mu.Unlock()
		return p == nil
	}
	c := newCrawl(m.cfg, p.Request, byQueue)
	full := p.Files >= c.req.MaxFiles || len(p.Memory.Sightings) >= maxSightings
	c.req.Pin, c.req.MaxBytes = false, c.req.MaxBytes-p.Bytes
	m.mu.Unlock()

	c.progress = newProgress()
	for _, text := range c.req.urls() {
		if named := links.Resolve(&url.URL{}, text); named != nil {
			c.hosts[named.Hostname()] = true
		}
	}
	u, from := links.Resolve(&url.URL{}, l.url), links.Resolve(&url.URL{}, l.referer)
	s := sighting{URL: u.String(), Page: from.String(), CORS: web.Origin(u) != web.Origin(from), Joined: true}
	it := c.sighted(c.pageItem(from), u, s)
	var err error
	if it.id, err = c.cache.ID(s.URL); err != nil || full || m.cfg.Pinned(it.id) || IsTelemetry(u) || c.changesEachTime(u, now()) {
		return true
	}
	o := c.fetch(m.ctx, it, false)
	if o.verdict != stored || !c.cache.Fits(o.size) {
		return true
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.running(p.Name, true) != nil {
		return false
	}
	if m.pins[p.Name] == p && c.cache.Pin(p.Name, it.id) == nil {
		p.Files, p.Bytes = p.Files+1, p.Bytes+o.size
		p.Memory.Sightings = append(slices.Clip(p.Memory.Sightings), s)
	}
	return true
}
