package prefetch

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"hopcache/internal/prefetch/links"
)

// workers is how many files one crawl fetches at once: enough to hide the
// round trips of several hops, and few enough to leave air for browsers.
const workers = 4

// An item is a URL that the crawl means to fetch.
type item struct {
	url       *url.URL
	id        id
	kind      links.Kind
	depth     int  // links followed from a named page
	nesting   int  // assets or frames between it and its page
	redirects int  // that led here
	named     bool // by the request, or by a redirect from such a URL
	detoured  bool // a site's first page led here by a passing redirect from another site
	guess     bool // only a convention says that it exists, so failure is silent
	trusted   bool // the operator chose its host, so the guard does not apply
}

// maxNesting ends a chain of styles, modules or frames that has no end.
const maxNesting = 32

// A crawl is one job's work.
type crawl struct {
	cache  Cache
	guard  func(context.Context) context.Context
	req    Request // with every limit filled in
	maxAge int64   // seconds; see cacheControl

	bytes       atomic.Int64 // of the files held, and of those arriving
	cacheMisses atomic.Int32 // see getNearest

	mu  sync.Mutex // guards job
	job Job

	// Only the job's own goroutine touches these.
	scopes        scopes
	hosts         map[string]bool // named by the request
	seen          map[id]bool
	tooDeep       map[id]bool
	held, gone    map[id]bool
	pages, assets []item
	tally         tally
}

// tally is what decides how a crawl ended.
type tally struct {
	unreachable int    // files that a later try may get
	namedLost   int    // named URLs that gave nothing to keep
	namedWhy    string // of the first
	detour      string // the page of another site that the first page led to
	redirects   int    // among what is held
	noRoom      int
	noRoomBytes int64
	overBytes   bool
	overFiles   bool
}

func (c *crawl) snapshot() Job {
	c.mu.Lock()
	defer c.mu.Unlock()
	job := c.job
	job.Bytes = c.bytes.Load()
	job.Sources, job.Problems = maps.Clone(job.Sources), slices.Clone(job.Problems)
	return job
}

func (c *crawl) update(change func(*Job)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.job)
}

// run crawls breadth first until all is fetched, a limit is met or ctx ends.
func (c *crawl) run(ctx context.Context) {
	c.scopes, c.hosts = scopes{}, map[string]bool{}
	c.seen, c.tooDeep, c.held, c.gone = map[id]bool{}, map[id]bool{}, map[id]bool{}, map[id]bool{}
	for _, text := range c.req.urls() {
		if u := links.Resolve(&url.URL{}, text); u != nil {
			c.scopes[scopeOf(u)], c.hosts[u.Hostname()] = true, true
			c.add(item{url: u, named: true, trusted: true})
		}
	}
	results := make(chan outcome)
	active, activePages, level := 0, 0, 0
	for {
		for active < workers && ctx.Err() == nil && !c.tally.overBytes {
			var it item
			// A level of pages ends before the next begins, so that each page
			// is met at its least depth. Assets hold nothing up.
			if len(c.pages) > 0 && (activePages == 0 || c.pages[0].depth <= level) {
				it, c.pages = c.pages[0], c.pages[1:]
				activePages, level = activePages+1, it.depth
			} else if len(c.assets) > 0 {
				it, c.assets = c.assets[0], c.assets[1:]
			} else {
				break
			}
			active++
			asPage := it.kind == links.Page || it.kind == links.Frame || c.scopes.contain(it.url)
			go func() { results <- c.fetch(ctx, it, asPage) }()
		}
		if active == 0 {
			return
		}
		o := <-results
		if active--; o.kind == links.Page {
			activePages--
		}
		if ctx.Err() == nil {
			c.record(o)
			c.follow(o)
		}
	}
}

func (c *crawl) add(it item) {
	var err error
	if it.id, err = c.cache.ID(it.url.String()); err != nil {
		c.update(func(j *Job) { j.Found++ })
		c.record(outcome{item: it, verdict: refused, why: err.Error()})
		return
	}
	switch {
	case c.seen[it.id]:
		return
	case len(c.seen) >= c.req.MaxFiles:
		c.tally.overFiles = c.tally.overFiles || !it.guess
		return
	case it.depth > *c.req.MaxDepth:
		if len(c.tooDeep) < maxFiles {
			c.tooDeep[it.id] = true
		}
		return
	}
	c.seen[it.id] = true
	delete(c.tooDeep, it.id)
	if it.kind == links.Page {
		// Sitemaps and redirects bring pages that are shallower than those waiting.
		at, _ := slices.BinarySearchFunc(c.pages, it.depth+1, func(p item, depth int) int { return p.depth - depth })
		c.pages = slices.Insert(c.pages, at, it)
	} else {
		c.assets = append(c.assets, it)
	}
	c.update(func(j *Job) { j.Found++ })
}

func (c *crawl) follow(o outcome) {
	if o.location != nil {
		c.followRedirect(o)
	}
	for _, link := range o.links {
		next := item{url: link.URL, kind: link.Kind, depth: o.depth, nesting: o.nesting + 1, trusted: c.trusts(o.item, link.URL)}
		switch inScope := c.scopes.contain(link.URL); {
		case link.Kind == links.Sitemap:
			if next.guess = o.guess; *c.req.MaxDepth == 0 || !sameSite(o.url, link.URL) {
				continue
			}
		case link.Kind != links.Page:
		case inScope:
			next.depth, next.nesting = o.depth+1, 0
		case isMedia(link.URL) && o.kind != links.Sitemap && sameSite(o.url, link.URL):
			next.kind = links.Asset
		default:
			continue
		}
		if next.nesting <= maxNesting {
			c.add(next)
		}
	}
	switch {
	case !o.named || !o.isPage || c.req.URL == "":
	case o.detoured:
		c.tally.detour = o.url.String()
	default:
		c.addGuesses(o.url)
	}
}

func (c *crawl) followRedirect(o outcome) {
	next := o.item
	next.url, next.trusted = o.location, c.trusts(o.item, o.location)
	next.redirects++
	// Where a named page moves to is what the operator meant, detours apart.
	next.detoured = (o.detoured || o.detours()) && !c.scopes.contain(next.url)
	if o.named && !next.detoured {
		c.scopes[scopeOf(next.url)] = true
	}
	if o.named || o.kind != links.Page || c.scopes.contain(next.url) {
		c.add(next)
	}
}

// detours reports whether a named URL leads to another site only for now, as
// it does behind a login portal.
func (o *outcome) detours() bool {
	return o.named && o.location != nil && !sameSite(o.url, o.location) &&
		o.status != http.StatusMovedPermanently && o.status != http.StatusPermanentRedirect
}

// trusts keeps a stranger's page from aiming the crawler at this device's own
// services, whose replies would then be offered to the whole group.
func (c *crawl) trusts(from item, to *url.URL) bool {
	return c.hosts[to.Hostname()] || from.trusted && isLocal(from.url) && isLocal(to)
}

// addGuesses asks for what a site has by convention and no page names.
func (c *crawl) addGuesses(page *url.URL) {
	guess := func(path string, kind links.Kind) {
		u := &url.URL{Scheme: page.Scheme, Host: page.Host, Path: path}
		c.add(item{url: u, kind: kind, guess: true, trusted: c.hosts[u.Hostname()]})
	}
	guess("/favicon.ico", links.Asset)
	if *c.req.MaxDepth > 0 {
		guess("/robots.txt", links.Asset)
		guess("/sitemap.xml", links.Sitemap)
		guess(scopeOf(page).dir+"sitemap.xml", links.Sitemap)
	}
}

func (c *crawl) record(o outcome) {
	switch o.verdict {
	case stored, kept:
		if c.held[o.id] = true; o.location != nil {
			c.tally.redirects++
		}
	case missing:
		c.gone[o.id] = true
	case unreachable:
		if !o.guess {
			c.tally.unreachable++
		}
	case overLimit:
		c.tally.overBytes = true
	case refused, noRoom:
	}
	if o.tooBig > 0 && !o.guess {
		c.tally.noRoom++
		c.tally.noRoomBytes += o.tooBig
	}
	if o.named && !c.held[o.id] && o.location == nil && o.verdict != overLimit {
		if c.tally.namedLost++; c.tally.namedLost == 1 {
			c.tally.namedWhy = o.why
		}
	}
	c.update(func(j *Job) {
		j.Checked++
		if c.held[o.id] {
			j.Files++
			j.Sources[o.source]++
		}
		if o.verdict == kept {
			j.Kept++
		}
		if o.why != "" && !o.guess {
			if j.ProblemCount++; len(j.Problems) < maxProblems {
				j.Problems = append(j.Problems, Problem{o.url.String(), o.why})
			}
		}
	})
}

// releasePins lets go of what the site no longer has or no longer names.
func (c *crawl) releasePins(cancelled bool) {
	t := c.tally
	// A crawl that did not see the whole site cannot tell what was dropped.
	whole := !cancelled && !t.overBytes && !t.overFiles && t.detour == "" && (t.namedLost == 0 || c.req.URL == "")
	c.cache.Unpin(c.req.Name, func(id id) bool {
		switch {
		case c.held[id]:
			return true
		case !whole:
			return c.cache.Holds(id) || cancelled && c.seen[id]
		}
		return c.seen[id] && !c.gone[id] && c.cache.Holds(id)
	})
}

// conclude says how the crawl ended, and whether trying again soon could help.
func (c *crawl) conclude(cancelled bool) (state, why string, retry bool) {
	t := c.tally
	retry = t.unreachable > 0 || t.detour != "" || c.snapshot().Kept > 0
	evicted := 0
	for id := range c.held {
		if !c.req.Pin && !c.cache.Holds(id) {
			evicted++
		}
	}
	switch size := c.cache.Size(); {
	case cancelled:
		return Cancelled, "stopped before the end", false
	case t.noRoom > 0:
		why = fmt.Sprintf("it does not fit: %s found no room (%s or more) beside what is pinned in this cache of %s; raise cache.max_size or unpin something",
			english.Plural(t.noRoom, "file", ""), humanize.IBytes(uint64(t.noRoomBytes)), humanize.IBytes(uint64(size)))
	case t.overBytes && c.req.MaxBytes >= size:
		why = fmt.Sprintf("it does not fit: it is larger than this cache of %s; raise cache.max_size", humanize.IBytes(uint64(size)))
	case t.overBytes:
		why = fmt.Sprintf("stopped at the limit of %s; raise it with --max-bytes or prefetch.max_bytes", humanize.IBytes(uint64(c.req.MaxBytes)))
	case t.overFiles:
		why = "stopped at the limit of " + english.Plural(c.req.MaxFiles, "file", "") + "; name a narrower path, or see --max-files and --depth"
	case t.detour != "":
		why = "it redirects to " + t.detour + "; if that is a login page, sign in and try again, and if it is the site, name it instead"
	case t.namedLost > 0 && len(c.req.urls()) == 1:
		why = t.namedWhy
	case t.namedLost > 0:
		why = fmt.Sprintf("%d of the %d listed URLs could not be cached", t.namedLost, len(c.req.URLs))
	case t.unreachable > 0:
		why = english.Plural(t.unreachable, "file", "") + " could not be fetched"
	case evicted > 0:
		why = "the cache is full, and has already evicted " + english.Plural(evicted, "file", "") + " of it; use --pin, or raise cache.max_size"
	case len(c.held) == t.redirects:
		why = "it leads to no page; the URL may redirect in a loop"
	default:
		return Done, "", retry
	}
	if len(c.held) == 0 {
		return Failed, why, retry
	}
	return Incomplete, why, retry
}
