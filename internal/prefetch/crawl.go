package prefetch

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"

	"hopcache/internal/browser"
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
	trusted   bool // the operator chose its host, so the guard does not apply

	guess         *line // nil unless it may well not exist, so that failure is silent
	likely        bool  // other guesses of its line have been right
	sighted       bool  // a browser has asked for it
	inLibrary     bool  // a script file names it, and may never use it
	linked        bool  // a script made a link to it
	probe         bool  // it is the URL that shows whether a host answers any path with its app
	belowUnstored bool  // it belongs to a page that may not be stored

	page     *page    // that needs it; nil for a named URL
	referrer *url.URL // the page, or a stylesheet or module of it
	use      links.Use
}

// A page is the document on whose behalf files are fetched.
type page struct{ url, base *url.URL }

// A mark says how a URL has been added to the crawl.
type mark struct{ met, sure, cors, linked bool }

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
	ration      *ration      // nil unless the schedule began the crawl

	visit  func(context.Context, browser.Task) (browser.Visit, error) // nil without a browser
	lender *lender                                                    // set if the browser is the caller's
	memory memory                                                     // what earlier crawls of the pin have learnt

	mu  sync.Mutex // guards job
	job Job

	*progress
}

// progress is what only the job's own goroutine touches, and only while it runs.
type progress struct {
	scopes        scopes
	hosts         map[string]bool // named by the request
	seen          map[id]mark
	taken         int // files that count toward the limit
	held          map[id]file
	tooDeep, gone map[id]bool
	pages, assets []item
	tally         tally
	gaps          map[string]*Gap

	belowUnstored int            // see maxBelowUnstored
	unstoredForms map[string]int // see maxUnstoredForms

	guessing
	routing
	visiting
	referrers    []string // see memory
	tileSearches []*tileSearch
}

func newProgress() *progress {
	return &progress{
		scopes: scopes{}, hosts: map[string]bool{}, seen: map[id]mark{}, held: map[id]file{}, tooDeep: map[id]bool{}, gone: map[id]bool{},
		gaps: map[string]*Gap{}, unstoredForms: map[string]int{},
		guessing: guessing{byName: map[string][]*url.URL{}, redirected: map[id]id{}, documents: map[id]bool{}},
		routing:  routing{probed: map[scope]bool{}, shells: map[scope]shell{}},
		visiting: visiting{queued: map[string]bool{}, routes: map[string]bool{}, barren: map[string]int{}, scripts: map[string]*url.URL{}},
	}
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
	c.progress = newProgress()
	for _, text := range c.req.urls() {
		if u := links.Resolve(&url.URL{}, text); u != nil {
			c.scopes[scopeOf(u)], c.hosts[u.Hostname()] = true, true
			c.add(item{url: u, named: true, trusted: true})
		}
	}
	// Each step works from all that the others have found, so it waits until they are done.
	for c.drain(ctx); ctx.Err() == nil && !c.tally.overBytes && !c.tally.overFiles; c.drain(ctx) {
		if !c.combineNames() && !c.visitNext(ctx) && !c.recall() && !c.useSpares() && !c.searchTiles() {
			break
		}
	}
	c.dropStrays()
}

// drain fetches what is waiting, and all that it leads to.
func (c *crawl) drain(ctx context.Context) {
	results := make(chan outcome)
	active, activePages, level := 0, 0, 0
	for {
		for active < workers && ctx.Err() == nil && !c.tally.overBytes {
			var it item
			// A level of pages ends before the next begins, so that each page
			// is met at its least depth. Assets hold nothing up.
			if len(c.pages) > 0 && (activePages == 0 || c.pages[0].depth <= level) {
				it, c.pages = c.pages[0], c.pages[1:]
			} else if len(c.assets) > 0 {
				it, c.assets = c.assets[0], c.assets[1:]
			} else if len(c.guesses) > 0 && c.probing == 0 && activePages == 0 {
				it, c.guesses = c.guesses[0], c.guesses[1:]
			} else {
				break
			}
			if !c.worthFetching(it) {
				c.update(func(j *Job) { j.Found-- })
				continue
			}
			if active++; it.kind == links.Page && it.guess == nil {
				activePages, level = activePages+1, it.depth
			}
			it.likely = it.guess != nil && it.guess.hits > it.guess.misses && !it.guess.optional
			asPage := it.kind == links.Page || it.kind == links.Frame || it.sighted || c.scopes.contain(it.url)
			go func() { results <- c.fetch(ctx, it, asPage) }()
		}
		if active == 0 {
			return
		}
		o := <-results
		if active--; o.kind == links.Page && o.guess == nil {
			activePages--
		}
		if ctx.Err() == nil {
			c.screen(&o)
			c.record(o)
			c.follow(o)
		}
	}
}

// Limits on following pages that may not be stored. A wiki or a calendar has
// no end of them, and none is of any use offline.
const (
	maxBelowUnstored = 300 // requests for what such pages name
	maxUnstoredForms = 30  // such pages that differ only in their query
)

// worthFetching applies the limits that depend on how the crawl has gone since it was added.
func (c *crawl) worthFetching(it item) bool {
	switch {
	case it.probe:
		return true
	case it.guess != nil && !c.worthGuessing(it):
		return false
	case it.belowUnstored && c.belowUnstored >= maxBelowUnstored:
		c.tally.endless = true
		return false
	case it.kind == links.Page && !it.named && c.unstoredForms[withoutQuery(it.url)] >= maxUnstoredForms:
		return false
	case it.belowUnstored:
		c.belowUnstored++
	}
	return true
}

func (c *crawl) add(it item) {
	var err error
	if it.id, err = c.cache.ID(it.url.String()); err != nil {
		c.update(func(j *Job) { j.Found++ })
		c.record(outcome{item: it, verdict: refused, why: err.Error()})
		return
	}
	// A file is asked for again if a guess at it failed, or if it now needs CORS.
	before, sure, cors := c.seen[it.id], it.guess == nil, it.needsCORS()
	newlyLinked := it.linked && !before.linked && c.gone[it.id]
	switch {
	case before.met && (!sure && !newlyLinked || (before.sure || c.holds(it.id)) && (before.cors || !cors)):
		return
	case !sure && len(c.guesses) >= 2*max(maxFiles, c.req.MaxFiles):
		return
	case sure && !before.met && c.taken >= c.req.MaxFiles:
		c.tally.overFiles = true
		return
	case it.depth > *c.req.MaxDepth:
		if sure && len(c.tooDeep) < maxFiles {
			c.tooDeep[it.id] = true
		}
		return
	}
	c.seen[it.id] = mark{met: true, sure: sure, cors: cors || before.cors, linked: it.linked}
	if sure && !before.sure {
		c.taken++
	}
	delete(c.tooDeep, it.id)
	switch {
	case it.probe:
		c.probing++
		c.assets = slices.Insert(c.assets, 0, it)
	case !sure && !it.guess.optional:
		c.guesses = append(c.guesses, it)
	case it.kind == links.Page && sure:
		// Sitemaps and redirects bring pages that are shallower than those waiting.
		at, _ := slices.BinarySearchFunc(c.pages, it.depth+1, func(p item, depth int) int { return p.depth - depth })
		c.pages = slices.Insert(c.pages, at, it)
	default:
		c.assets = append(c.assets, it)
	}
	c.update(func(j *Job) { j.Found++ })
}

// child returns the item for a link that is in from.
func (c *crawl) child(from item, link links.Link) item {
	return item{
		url: link.URL, kind: link.Kind, use: link.Use, page: from.page, referrer: from.referrer, depth: from.depth,
		nesting: from.nesting + 1, trusted: c.trusts(from, link.URL), belowUnstored: from.belowUnstored,
	}
}

func (c *crawl) follow(o outcome) {
	if o.location != nil && !o.probe {
		c.followRedirect(o)
	}
	from := o.item
	switch {
	case o.format == links.HTML:
		from.page, from.referrer, from.belowUnstored = &page{o.url, o.doc.Base}, o.url, o.unstored
	case from.page == nil:
		from.page, from.referrer = &page{o.url, o.url}, o.url
	}
	lines := lines{}
	for _, link := range o.doc.Links {
		next := c.child(from, link)
		if o.format == links.CSS || o.format == links.Script && link.Dest == "script" {
			next.referrer = o.url // as for a stylesheet's fonts and a module's imports
		}
		if next.guess = lines.of(link.Guess); link.Kind == links.Sitemap {
			next.guess = o.guess
		}
		next.inLibrary = o.format == links.Script
		// Neither the app's shell nor data at a guessed route leads to pages: the second may be the index of an API.
		if link.Kind != links.Page || !o.probe && (o.guess == nil || o.kind != links.Page || o.format == links.HTML) {
			c.followLink(o, next)
		}
	}
	c.keepClues(from, o)
	switch {
	case !o.named || o.format != links.HTML || c.req.URL == "":
	case o.detoured:
		c.tally.detour = o.url.String()
	default:
		c.addConventions(from)
	}
}

// followLink adds what lies within the crawl's reach.
func (c *crawl) followLink(from outcome, next item) {
	switch inScope := c.scopes.contain(next.url); {
	case next.kind == links.Sitemap:
		if *c.req.MaxDepth == 0 || !sameSite(from.url, next.url) {
			return
		}
	case next.kind == links.Frame && next.guess != nil && !inScope:
		return // a search index names every page of the site
	case next.kind != links.Page:
	case inScope:
		next.depth, next.nesting = from.depth+1, 0
	case isMedia(next.url) && from.kind != links.Sitemap && sameSite(from.url, next.url):
		next.kind = links.Asset
	default:
		return
	}
	if next.nesting <= maxNesting {
		c.add(next)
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
	if target, err := c.cache.ID(next.url.String()); err == nil && o.guess != nil && !o.sighted && next.url.Path != o.url.Path+"/" {
		c.redirected[o.id] = target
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
