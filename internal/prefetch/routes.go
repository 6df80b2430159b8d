package prefetch

import (
	"path"
	"strings"

	"hopcache/internal/deeplink"
	"hopcache/internal/prefetch/links"
	"hopcache/internal/web"
)

// maxProbes bounds the directories that are tried for an app of their own.
const maxProbes = 20

// routing is what the crawl knows of hosts that answer any path with their app.
// That answer is kept for deep links, and tells wrong guesses from files.
type routing struct {
	probed  map[scope]bool
	probing int // guesses wait for these
	shells  map[scope]shell
}

// A shell is the page that a directory gives for a path that does not exist.
type shell struct {
	id      id
	digest  [32]byte
	scripts string
	size    int64
}

func shellOf(o *outcome) shell { return shell{o.id, o.digest, o.doc.Scripts, o.size} }

// is allows for a nonce or a time in the page.
func (s shell) is(other shell) bool {
	return s.digest == other.digest || s.scripts != "" && s.scripts == other.scripts && s.size == other.size
}

// probeAround asks for a path that cannot exist in the crawl's directory, and
// in the page's own if the page is its index.
func (c *crawl) probeAround(page item) {
	widest, ok := c.scopes.find(page.url)
	if !ok {
		return
	}
	dirs := []scope{widest}
	if dir, name := path.Split(page.url.Path); name == "" || strings.HasPrefix(name, "index.") {
		dirs = append(dirs, scope{widest.origin, dir})
	}
	for _, dir := range dirs {
		if !c.probed[dir] && len(c.probed) < maxProbes {
			c.probed[dir] = true
			u := dir.url()
			u.Path += deeplink.AnyRoute
			next := c.child(page, links.Link{URL: u, Kind: links.Page})
			next.probe, next.guess = true, &line{optional: true}
			c.add(next)
		}
	}
}

// screen turns the app, where it came in the place of a file, into a missing file.
func (c *crawl) screen(o *outcome) {
	junk := false
	switch held := o.verdict == stored || o.verdict == kept; {
	case o.probe:
		c.probing--
		if o.format == links.HTML {
			c.shells[scope{web.Origin(o.url), strings.TrimSuffix(o.url.Path, deeplink.AnyRoute)}] = shellOf(o)
		}
		// A list names its pages, so no other is to open.
		junk = o.doc.Scripts == "" || c.req.URL == "" || !held
	case o.guess != nil && !o.linked && o.format == links.HTML && !strings.HasPrefix(path.Base(o.url.Path), "index."):
		for _, s := range c.shells {
			junk = junk || s.is(shellOf(o))
		}
	}
	if !junk || o.verdict == unreachable || o.verdict == overLimit {
		return
	}
	if o.verdict == stored || o.verdict == kept {
		c.bytes.Add(-o.size)
	}
	*o = outcome{item: o.item, verdict: missing}
}

// dropStrays lets go of guesses that only redirect to some page or to nothing, and
// of shells that an outer directory has too.
func (c *crawl) dropStrays() {
	for from, to := range c.redirected {
		for range maxRedirects {
			if next, ok := c.redirected[to]; ok {
				to = next
			}
		}
		if f, held := c.held[to]; !c.seen[from].sure && (!held || f.redirect || c.documents[to]) {
			c.drop(from)
		}
	}
	for dir, s := range c.shells {
		for outer := dir; outer.dir != "/"; {
			outer.dir = strings.TrimSuffix(path.Dir(strings.TrimSuffix(outer.dir, "/")), "/") + "/"
			if other, ok := c.shells[outer]; ok {
				if other.is(s) {
					c.drop(s.id)
				}
				break
			}
		}
	}
}
