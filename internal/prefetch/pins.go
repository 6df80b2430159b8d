package prefetch

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"

	"hopcache/internal/config"
	"hopcache/internal/prefetch/links"
)

type pinned struct {
	Pin
	Request Request `json:"request"`
	Memory  memory  `json:"memory,omitzero"`
	Whole   bool    `json:"whole,omitempty"` // by its last job
	// Spent is what the update under way has fetched on battery. If that has
	// stopped it, Missing is the rest of the file at which it stopped.
	Spent   int64 `json:"spent,omitempty"`
	Missing int64 `json:"missing,omitempty"`
	tries   int   // that have failed in a row
}

// maxURL is the longest URL or name that a request may bring.
const maxURL = 8 << 10

// cleanURL returns a typed URL as a browser would request it.
func cleanURL(text string) (string, error) {
	site, err := config.ParseSite(text)
	if err != nil {
		return "", err
	}
	u := links.Resolve(&url.URL{}, site)
	if u == nil {
		return "", fmt.Errorf("a URL has at most %d bytes", maxURL)
	}
	return u.String(), nil
}

// pin returns the pin of that name, which it makes if need be. The caller holds mu.
func (m *Manager) pin(name string) *pinned {
	if m.pins[name] == nil {
		m.pins[name] = &pinned{Pin: Pin{Name: name, State: Waiting, Next: now()}}
	}
	return m.pins[name]
}

// reconcile makes the saved pins agree with the settings and with the store.
func (m *Manager) reconcile() {
	// If the file was lost, the store still knows the sets. A site's is named
	// by its URL, which is all that a refresh needs; a list's can be unpinned.
	for _, name := range m.cfg.Cache.PinSets() {
		if m.pins[name] != nil {
			continue
		}
		if p := m.pin(name); strings.Contains(name, "://") && !strings.Contains(name, " ") {
			p.Request = Request{URL: name, Name: name, Pin: true}
		} else {
			p.State, p.Error, p.Next = Incomplete, "its list of URLs was lost; pin it again to have it refreshed", time.Time{}
		}
	}
	listed := map[string]bool{}
	for _, site := range m.cfg.Pin {
		req, err := Request{URL: site, Pin: true}.clean()
		if err != nil {
			m.cfg.Log.Warn().Err(err).Msg("a site in prefetch.pin is passed over")
			continue
		}
		p := m.pin(req.Name)
		p.Request, p.FromConfig, listed[req.Name] = req, true, true
	}
	for name, p := range m.pins {
		switch {
		case p.FromConfig && !listed[name]:
			m.cfg.Log.Info().Str("name", name).Msg("unpinned, since prefetch.pin no longer lists it")
			m.release(name)
		case len(p.Request.urls()) == 0:
		case p.State != Done || p.Missing > 0 || p.Refreshed.After(now()):
			p.Next = now() // a restart often brings the setting that was missing
		case p.Error == describe(p.Gaps, false):
			p.Next = m.nextRefresh(p.Refreshed) // the interval may have changed
		}
	}
}

// Reconfigure takes new settings, as a restart would. Running jobs keep their limits.
func (m *Manager) Reconfigure(settings config.Prefetch) error {
	listed := map[string]bool{}
	for _, site := range settings.Pin {
		req, err := Request{URL: site}.clean()
		if err != nil {
			return err
		}
		listed[req.Name] = true
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range slices.Collect(maps.Keys(m.pins)) {
		if p := m.pins[name]; p != nil && p.FromConfig && !listed[name] {
			m.stop(name)
		}
	}
	m.cfg.Prefetch = settings
	m.reconcile()
	m.save()
	m.signal()
	return nil
}

// stop ends a pin's job, which would otherwise pin more files after they have
// been released. The caller holds mu, which is let go while it waits.
func (m *Manager) stop(name string) {
	for j := m.running(name, true); j != nil && m.ctx.Err() == nil; j = m.running(name, true) {
		j.cancel()
		m.mu.Unlock()
		<-j.done
		m.mu.Lock()
	}
}

func (m *Manager) release(name string) {
	delete(m.pins, name)
	m.cfg.Cache.Unpin(name, func(id) bool { return false })
}

// finishPin notes a job's result and plans the next. It reports whether the
// pin's state has changed. The caller holds mu.
func (m *Manager) finishPin(j Job, retry bool) bool {
	p := m.pins[j.Name]
	if p == nil {
		return false
	}
	if p.Missing > 0 { // It stays due, and otherwise as it was, until the charger.
		p.tries, p.Next = 0, j.Finished
		if j.Files > p.Files {
			p.Files, p.Bytes = j.Files, j.Bytes
		}
		return true
	}
	if j.State == Failed && !retry && !p.FromConfig && p.Files == 0 {
		m.release(j.Name) // a mistyped URL, or a site that cannot be cached
		return true
	}
	before := p.Pin
	p.State, p.Error, p.Next = j.State, j.Error, m.nextRefresh(j.Finished)
	p.Gaps, p.Whole = j.Gaps, j.Whole
	if j.Whole || j.Files > p.Files {
		p.Files, p.Bytes = j.Files, j.Bytes
	}
	switch {
	case j.State == Done && j.Kept > 0:
		p.Error = english.Plural(j.Kept, "file", "") + " could not be refreshed, and the old copies are served"
	case j.Whole && j.Kept == 0:
		p.Refreshed, p.Error = j.Finished, cmp.Or(j.Error, describe(j.Gaps, false))
	}
	if !retry {
		p.tries = 0
	} else if p.tries++; p.Next.IsZero() || backoff(p.tries, j.Files > 0) < p.Next.Sub(j.Finished) {
		p.Next = j.Finished.Add(backoff(p.tries, j.Files > 0))
	}
	return before.State != p.State || before.Error != p.Error
}

// Unpin stops a pin's job and lets its files be evicted like any others.
func (m *Manager) Unpin(name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.findPin(name)
	switch {
	case p == nil && len(m.pins) == 0:
		return fmt.Errorf("%s is %w, and neither is anything else", name, ErrNotPinned)
	case p == nil:
		names := slices.Sorted(maps.Keys(m.pins))
		return fmt.Errorf("%s is %w; pinned are: %s", name, ErrNotPinned, strings.Join(names[:min(len(names), 20)], ", "))
	case p.FromConfig:
		return fmt.Errorf("%s is listed in prefetch.pin; remove it from the settings and restart", p.Name)
	}
	m.stop(p.Name)
	m.release(p.Name)
	m.save()
	return nil
}

// findPin forgives what people do not remember, as long as only one pin fits:
// the scheme, the last slash, and the directory that a list was in.
func (m *Manager) findPin(name string) *pinned {
	site, _ := cleanURL(name)
	if p := cmp.Or(m.pins[name], m.pins[site]); p != nil {
		return p
	}
	wanted := strings.TrimSuffix(cmp.Or(site, name), "/")
	var found []*pinned
	for full, p := range m.pins {
		full = strings.TrimSuffix(full, "/")
		if full == wanted || full == "http://"+wanted || full == "https://"+wanted ||
			p.Request.URL == "" && filepath.Base(full) == filepath.Base(wanted) && site == "" {
			found = append(found, p)
		}
	}
	if len(found) != 1 {
		return nil
	}
	return found[0]
}
