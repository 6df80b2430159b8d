package prefetch

import (
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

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
	endless     bool // pages that may not be stored kept leading to more
}

func (c *crawl) record(o outcome) {
	_, again := c.held[o.id]
	switch o.verdict {
	case stored, kept:
		if again {
			c.bytes.Add(-o.size)
		} else {
			c.hold(o)
		}
		delete(c.gone, o.id)
	case missing:
		c.gone[o.id] = true
	case unreachable:
		if o.guess == nil {
			c.tally.unreachable++
		}
	case overLimit:
		c.tally.overBytes = true
	case refused, noRoom:
	}
	_, held := c.held[o.id]
	if o.tooBig > 0 && (o.guess == nil || !o.guess.optional) {
		c.tally.noRoom++
		c.tally.noRoomBytes += o.tooBig
	}
	if o.named && !held && o.location == nil && o.verdict != overLimit {
		if c.tally.namedLost++; c.tally.namedLost == 1 {
			c.tally.namedWhy = o.why
		}
	}
	c.score(o, held)
	c.noteGaps(o)
	c.update(func(j *Job) {
		if again || o.guess != nil && !held {
			j.Found--
			return
		}
		j.Checked++
		if o.why != "" && o.guess == nil {
			if j.ProblemCount++; len(j.Problems) < maxProblems {
				j.Problems = append(j.Problems, Problem{o.url.String(), o.why})
			}
		}
	})
}

// A file is what the crawl knows of something that it holds.
type file struct {
	size                      int64
	source                    string
	kept, redirect, tunnelled bool
	own                       bool // from a host that the request named
}

func (c *crawl) hold(o outcome) {
	f := file{o.size, o.source, o.verdict == kept, o.location != nil, o.tunnelled, c.hosts[o.url.Hostname()]}
	c.held[o.id] = f
	c.count(f, 1)
}

// drop lets go of a file that has turned out to be no part of the site.
func (c *crawl) drop(id id) {
	if f, ok := c.held[id]; ok {
		delete(c.held, id)
		c.gone[id] = true
		c.bytes.Add(-f.size)
		c.count(f, -1)
		c.update(func(j *Job) { j.Found, j.Checked = j.Found-1, j.Checked-1 })
	}
}

func (c *crawl) count(f file, change int) {
	if f.redirect {
		c.tally.redirects += change
	}
	c.update(func(j *Job) {
		j.Files += change
		if j.Sources[f.source] += change; j.Sources[f.source] == 0 {
			delete(j.Sources, f.source)
		}
		if f.kept {
			j.Kept += change
		}
	})
}

func (c *crawl) holds(id id) bool {
	_, ok := c.held[id]
	return ok
}

// releasePins lets go of what the site no longer has or no longer names.
func (c *crawl) releasePins(cancelled bool) {
	t := c.tally
	// A crawl that did not see the whole site cannot tell what was dropped.
	whole := !cancelled && !t.overBytes && !t.overFiles && !t.endless && t.detour == "" && (t.namedLost == 0 || c.req.URL == "")
	c.cache.Unpin(c.req.Name, func(id id) bool {
		switch {
		case c.holds(id):
			return true
		case c.gone[id] && !c.seen[id].sure:
			return false // a wrong guess
		case !whole:
			return c.cache.Holds(id) || cancelled && c.seen[id].sure
		}
		return c.seen[id].met && !c.gone[id] && c.cache.Holds(id)
	})
}

// conclude says how the crawl ended, and whether trying again soon could help.
func (c *crawl) conclude(cancelled bool) (state, why string, retry bool) {
	t := c.tally
	if c.snapshot().Kept == 0 { // with the site out of reach, wrong guesses fail in the same way
		t.unreachable += c.likelyLost()
	}
	gaps := c.listGaps()
	c.update(func(j *Job) { j.Gaps = gaps })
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
	case c.ration.ranOut():
		why = whyWaiting(c.ration.power())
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
	case t.endless:
		why = "stopped, because its pages may not be stored (no-store or private) and keep leading to more; " + remedies[GapNotStored]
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
		c.update(func(j *Job) { j.Whole = true })
		if why = describe(gaps, true); why == "" {
			return Done, "", retry
		}
	}
	if len(c.held) == 0 {
		return Failed, why, retry
	}
	return Incomplete, why, retry
}
