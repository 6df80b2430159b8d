package publish

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"hopcache/internal/browser"
	"hopcache/internal/edition"
	"hopcache/internal/prefetch"
	"hopcache/internal/web"
	"hopcache/proxy/httpcache"
)

const (
	// maxRounds is how often a page is opened before it is taken to ask for
	// something new each time.
	maxRounds = 3
	// maxExtraPages bounds the pages that are checked though nothing leads to them.
	maxExtraPages = 20
)

// check opens the draft's pages with the origin cut off, and returns its index.
// A page seldom asks for quite the same files twice, so what it misses is fetched,
// and it is opened again.
func (b *browsing) check(extra []string) (*edition.Index, error) {
	tasks := b.pagesToCheck(extra)
	done, total := 0, len(tasks)
	for round := 1; ; round++ {
		index, err := b.finish()
		if err != nil || len(tasks) == 0 {
			return index, err
		}
		var again []browser.Task
		for i, task := range tasks {
			b.progress(Checking, int64(done), int64(total))
			s := &session{index: index}
			v, err := b.visit(browser.Errand{Task: task, Fresh: i == 0}, s)
			if b.ctx.Err() != nil {
				return nil, context.Cause(b.ctx)
			}
			if b.unavailable != "" {
				return b.finish()
			}
			if round < maxRounds && b.fetchMissed(s) {
				again = append(again, task)
				continue
			}
			done++
			b.judgeVisit(task.URL, v, err, s)
		}
		if len(again) == 0 {
			return index, nil
		}
		tasks = again
	}
}

// pagesToCheck returns the first page, those that have scripts, and the extra ones.
func (b *browsing) pagesToCheck(extra []string) []browser.Task {
	tasks := b.visited
	limit := len(tasks) + 1 + maxExtraPages
	for _, address := range append([]string{b.req.URL}, extra...) {
		e := b.destination(address)
		if e != nil && httpcache.IsHTML(e.Header) && len(tasks) < limit && !slices.ContainsFunc(tasks, func(t browser.Task) bool { return newGet(t.URL).id() == newGet(e.URL).id() }) {
			tasks = append(tasks, browser.Task{URL: e.URL})
		}
	}
	return tasks
}

// destination returns the file that a URL ends at in the draft, or nil.
func (d *draft) destination(address string) *edition.Entry {
	for range 10 {
		e, ok := d.builder.Get(edition.Request{URL: address})
		if !ok || e.Status >= 400 {
			return nil
		}
		if e.Status < 300 {
			return &e
		}
		from, _ := url.Parse(e.URL)
		to, err := from.Parse(e.Header.Get("Location"))
		if err != nil {
			return nil
		}
		address = to.String()
	}
	return nil
}

// finish drops what turned out to be no part of the guide, and returns the index.
func (d *draft) finish() (*edition.Index, error) {
	for _, r := range d.settled() {
		if r.entry != nil && !r.wanted && !r.given {
			d.builder.Remove(r.ask.request())
		}
	}
	return d.builder.Finish()
}

// fetchMissed reports whether it has added something that the session missed.
func (b *browsing) fetchMissed(s *session) (added bool) {
	for _, m := range s.misses() {
		if m.need == unneeded {
			continue
		}
		r, err := b.want(m.ask, m.need)
		if err == nil {
			b.mark(r, func(r *reply) { r.browsed = true })
			added = added || r.entry != nil && s.index.Find(m.request()) == nil
		}
	}
	return added
}

// want makes an ask a part of the guide, even if it was dropped as a wrong guess.
func (d *draft) want(a *ask, n need) (*reply, error) {
	r, err := d.get(d.ctx, a, n)
	if err != nil {
		return nil, err
	}
	if d.mark(r, func(r *reply) { r.wanted = true }); r.entry != nil && !d.builder.Has(a.request()) {
		err = d.builder.Put(*r.entry)
	}
	return r, err
}

// judgeVisit notes what went wrong on a page. A file that could not be fetched
// is weighed later, with those that the crawler missed.
func (b *browsing) judgeVisit(page string, v browser.Visit, err error, s *session) {
	if err != nil {
		b.problem(true, "the browser could not get through the page: "+strings.ReplaceAll(err.Error(), page, "it"), page)
		return
	}
	b.update(func(j *Job) { j.Checked++ })
	var starved []string // what a script may have failed for
	for _, m := range s.misses() {
		b.mu.Lock()
		r := b.replies[m.id()]
		if r != nil {
			r.need = max(r.need, m.need)
		}
		b.mu.Unlock()
		if m.need >= asData {
			starved = append(starved, m.URL)
		}
		if r == nil && m.need != unneeded {
			b.problem(m.need >= asData && b.owns(m.URL), "a page asks for new addresses each time that it opens, so no edition can hold them", m.URL)
		}
	}
	var refused map[string]*ask
	s.noteThat(func() { refused = maps.Clone(s.refused) })
	for _, address := range slices.Sorted(maps.Keys(refused)) {
		a := refused[address]
		u, _ := url.Parse(address)
		switch read := slices.Contains(v.Posts, address); {
		case prefetch.IsTelemetry(u):
		case a.Method != http.MethodPost || operationOf(u, a.Header.Get("Content-Type"), a.Body) == mutation:
			b.problem(false, "a page sends a request that changes something; it was not sent, and will fail on a tablet that is offline", address)
		case read:
			starved = append(starved, address)
			b.problem(b.owns(address), "a page reads the reply to a POST, which was not sent in case it changes something; if it only reads, give --post URL, and if the guide can do without it, --without URL", address)
		}
	}
	for _, text := range v.Errors {
		if len(starved) > 0 {
			b.problem(true, fmt.Sprintf("a script fails without %.200s: %.200s", starved[0], text), page)
		} else {
			b.problem(strings.HasPrefix(text, "SyntaxError"), fmt.Sprintf("a script fails: %.200s", text), page)
		}
	}
}

// judgeFiles notes each needed file that the draft lacks. What would break a
// page stops the edition, and so does whatever makes it worse than the last.
func (d *draft) judgeFiles(previous *edition.Index) {
	replies := d.settled()
	answers := map[string]bool{}
	for _, r := range replies {
		if r.entry != nil {
			answers[hostOf(r.ask.URL)] = true
		}
	}
	for _, r := range replies {
		f, own := r.fault, d.owns(r.ask.URL)
		if f == nil && (r.need == asCode || r.need == asMedia) && r.entry.Status == http.StatusOK && r.entry.Body.Size > 0 && httpcache.IsHTML(r.entry.Header) {
			f = &fault{absent, "the site answers with a page in its place"}
		}
		if f == nil {
			continue
		}
		before := previous.Find(r.ask.request())
		had := before != nil && before.Status < 400 && (r.fault != nil || !httpcache.IsHTML(before.Header))
		passing := f.kind == failing || f.kind == unreachable && (own || answers[hostOf(r.ask.URL)])
		switch {
		case r.need == unneeded:
			// The crawler guesses at the files that data names. One that the site fails to give may well exist.
			if (f.kind == failing || f.kind == unreachable) && (had || web.Site(r.ask.URL) == web.Site(d.req.URL)) {
				d.problem(true, f.why, r.ask.URL)
			} else if r.given && r.entry == nil && !d.isTelemetry(r.ask.URL) {
				d.problem(false, f.why, r.ask.URL)
			}
		case had && (r.need > asLink || f.kind != absent && d.req.Upload == nil):
			d.problem(true, "the last edition had this, and pages still need it, but "+f.why, r.ask.URL)
		case r.need == asLink && f.kind == absent:
			d.problem(false, "a link leads nowhere: "+f.why, r.ask.URL)
		default:
			d.problem(passing || own && (r.need == asCode || r.need == asData && r.browsed && f.kind != absent), f.why, r.ask.URL)
		}
	}
}
