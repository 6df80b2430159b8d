package publish

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"hopcache/internal/archive"
	"hopcache/internal/deeplink"
	"hopcache/internal/edition"
	"hopcache/internal/prefetch/links"
	"hopcache/internal/web"
	"hopcache/proxy/httpcache"
)

// files is the source of a draft that is made from a folder or a capture.
type files struct {
	*draft
	archive *archive.Archive
	best    map[askID]*archive.Entry
	// elsewhere fetches what a folder's pages take from other sites.
	elsewhere *origin
}

func askOf(e *archive.Entry) *ask { return &ask{e.Method, e.URL, e.RequestHeader, e.RequestBody} }

func newFiles(d *draft, a *archive.Archive, elsewhere *origin) *files {
	f := &files{draft: d, archive: a, best: map[askID]*archive.Entry{}, elsewhere: elsewhere}
	if a.Fallback != nil {
		app, dir := *a.Fallback, a.Fallback.URL[:strings.LastIndex(a.Fallback.URL, "/")+1]
		app.URL = dir + deeplink.AnyRoute
		a.Entries = append(a.Entries, &app)
	}
	for _, e := range a.Entries {
		if request := askOf(e); d.memo.reads(request) && !d.memo.leavesOut(e.URL) {
			if id := request.id(); f.best[id] == nil || f.rank(e) >= f.rank(f.best[id]) {
				f.best[id] = e
			}
		}
	}
	return f
}

// rank orders a capture's replies to one request. Of equals, the last is the newest.
func (f *files) rank(e *archive.Entry) int {
	switch {
	case f.refusal(e) != nil:
		return 0
	case e.Status >= 400:
		return 1
	case e.Status >= 300: // It may be the detour to a login, or to a cookie notice.
		return 2
	}
	return 3
}

// refusal says why an entry cannot go into an edition.
func (f *files) refusal(e *archive.Entry) *fault {
	switch host := hostOf(e.URL); {
	case hasCredentials(e.RequestHeader) && !slices.Contains(f.req.Credentials, host):
		return &fault{lacking, "it was captured with a cookie or a login; if every visitor may see it, give --credentials " + host}
	case e.Body == nil:
		return &fault{lacking, e.Missing}
	case e.Status >= 400 && e.Status != http.StatusNotFound && e.Status != http.StatusGone:
		return &fault{lacking, fmt.Sprintf("the site answered %d %s when it was captured", e.Status, http.StatusText(e.Status))}
	}
	return nil
}

// load puts all of the archive into the draft, and returns the pages to start from.
func (f *files) load(ctx context.Context) (pages []string, err error) {
	if f.best[newGet(f.req.URL).id()] == nil && f.archive.Fallback == nil {
		return nil, f.noFirstPage()
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for i, e := range f.archive.Entries {
		a := askOf(e)
		if ctx.Err() != nil || f.best[a.id()] != e || e.Alias {
			continue
		}
		if f.req.Upload.Folder && httpcache.IsHTML(e.Header) && !strings.HasSuffix(e.URL, "/"+deeplink.AnyRoute) {
			pages = append(pages, e.URL)
		}
		group.Go(func() error {
			r, err := f.get(ctx, a, unneeded)
			if err == nil {
				f.mark(r, func(r *reply) { r.given = true })
			}
			return err
		})
		f.progress(Storing, int64(i), int64(len(f.archive.Entries)))
	}
	if len(f.archive.Skipped) > 0 {
		f.note("%s", SkippedNote(f.archive.Skipped))
	}
	return append(pages, f.archive.Pages...), group.Wait()
}

// rememberFiles spares the next edition the sending of files that have not changed.
func (f *files) rememberFiles() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.memo.Files = map[string]edition.Ref{}
	for _, file := range f.req.Upload.Files {
		if body, ok := f.known[file.Name]; ok && file.Stamp != "" && body.Size == file.Size {
			f.memo.Files[file.key()] = body
		}
	}
}

// SkippedNote tells the operator of a folder's hidden files.
func SkippedNote(names []string) string {
	if more := len(names) - 5; more > 0 {
		names = append(names[:5:5], fmt.Sprintf("and %d more", more))
	}
	return "Hidden files are left out: " + strings.Join(names, ", ") + "."
}

func (f *files) noFirstPage() error {
	pages := f.archive.Pages
	for _, e := range f.archive.Entries {
		if len(f.archive.Pages) == 0 && e.Method == http.MethodGet && e.Status == http.StatusOK && httpcache.IsHTML(e.Header) && !e.Alias && !slices.Contains(pages, e.URL) && len(pages) < 5 {
			pages = append(pages, e.URL)
		}
	}
	switch name := f.req.Upload.Name; {
	case f.req.Upload.Folder:
		return fmt.Errorf("%s has no file for %s; name the folder that holds the guide's index.html, often called dist, build or public", name, f.req.URL)
	case len(pages) == 0:
		return fmt.Errorf("%s does not have %s, nor any other page", name, f.req.URL)
	default:
		return fmt.Errorf("%s does not have %s; its pages include %s", name, f.req.URL, strings.Join(pages[:min(len(pages), 5)], ", "))
	}
}

func (f *files) fetch(ctx context.Context, a *ask, n need) (*edition.Entry, error) {
	e := f.best[a.id()]
	if e == nil && f.req.Upload.Folder {
		if !strings.EqualFold(web.Site(a.URL), web.Site(f.req.URL)) {
			return f.elsewhere.fetch(ctx, a, n)
		}
		e = f.asServed(a, n)
	}
	if e == nil {
		return nil, &fault{lacking, "it is not in " + f.req.Upload.Name}
	}
	if refusal := f.refusal(e); refusal != nil {
		return nil, refusal
	}
	f.mu.Lock()
	stored, known := f.known[e.File]
	f.mu.Unlock()
	if known {
		entry := &edition.Entry{Method: a.Method, URL: a.URL, Status: e.Status, Header: e.Header, Body: stored}
		return entry, f.builder.Put(*entry)
	}
	body, err := e.Body.Open()
	if err != nil {
		return nil, err
	}
	defer body.Close()
	entry, err := f.add(ctx, a, e.Status, e.Header, body)
	if err == nil && e.File != "" {
		f.mu.Lock()
		f.known[e.File] = entry.Body
		f.mu.Unlock()
	}
	if err == nil && e.Status >= 400 {
		err = &fault{absent, fmt.Sprintf("the site answered %d %s when it was captured", e.Status, http.StatusText(e.Status))}
	}
	return entry, err
}

// asServed returns the file with which a web server would answer a URL that is
// no file's own: it ignores the query, and gives an app's page for its routes.
func (f *files) asServed(a *ask, n need) *archive.Entry {
	if a.Method != http.MethodGet {
		return nil
	}
	address, _, _ := strings.Cut(a.URL, "?")
	if e := f.best[newGet(address).id()]; e != nil {
		return e
	}
	app := f.archive.Fallback
	u, err := url.Parse(a.URL)
	if app == nil || err != nil || links.NamesFile(u) || n > asLink || !strings.HasPrefix(a.URL, app.URL[:len(app.URL)-len(path.Base(app.URL))]) {
		return nil
	}
	return app
}
