package prefetch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"hopcache/internal/prefetch/links"
	"hopcache/proxy/httpcache"
)

type verdict int

const (
	stored      verdict = iota // whole and in the cache
	kept                       // could not be checked, and the old copy stays
	missing                    // the site says that there is no such file
	refused                    // it cannot be cached, now or later
	unreachable                // a later try may get it
	noRoom                     // pins leave too little of the cache
	overLimit                  // the request's limit on bytes, or the battery's
)

// An outcome is what became of an item.
type outcome struct {
	item
	verdict    verdict
	why        string // for people; may also be a warning about a stored file
	source     string
	status     int
	size       int64
	tooBig     int64 // the size of what found no room
	format     links.Format
	doc        links.Document
	digest     [32]byte // of a page
	unstored   bool     // the site forbids keeping it
	tunnelled  bool
	varies     bool // on something that browsers will send otherwise
	allowsCORS bool
	location   *url.URL
}

var (
	errOverLimit = errors.New("over the limit on bytes")
	errEndless   = fmt.Errorf("it states no length and did not end in %.0f minutes, like a live stream", maxUnsized.Minutes())
)

// patience is how many files in a row the caches must lack before a crawl stops
// waiting for them.
const patience = 3

// maxModelHead is how much of a binary model is read for the list of its parts.
const maxModelHead = 4 << 20

// oldCopy asks for whatever a cache still has.
const oldCopy = "only-if-cached, max-stale"

// cacheControl says how old a copy the crawl takes in place of the origin's.
func (c *crawl) cacheControl() string {
	switch {
	case !c.req.Refresh:
		// A site with no cache headers is always stale, and must still pass
		// from one tablet to the next, and from a stopped job to its resumption.
		return fmt.Sprintf("max-stale=%d", c.maxAge)
	case c.maxAge == 0:
		return "max-age=0"
	}
	return fmt.Sprintf("max-age=%d, max-stale=%[1]d", c.maxAge)
}

type guessKey struct{}

// IsGuess tells [Cache.Fetch], from a request's context, that the URL may well not exist.
func IsGuess(ctx context.Context) bool { return ctx.Value(guessKey{}) != nil }

// fetch gets one item. If that fails, it reads the old copy instead, because
// what that copy links to must stay pinned too.
func (c *crawl) fetch(ctx context.Context, it item, asPage bool) outcome {
	if !it.trusted && isLocal(it.url) {
		return outcome{item: it, verdict: refused, why: "a page may not lead to this device's own or link-local addresses"}
	}
	if c.req.Pin {
		// Pinned first, the object cannot be evicted while it arrives.
		if err := c.cache.Pin(c.req.Name, it.id); err != nil {
			return outcome{item: it, verdict: unreachable, why: "cannot pin it: " + err.Error()}
		}
	}
	if !it.trusted {
		ctx = c.guard(ctx)
	}
	if it.guess != nil {
		ctx = context.WithValue(ctx, guessKey{}, true)
	}
	o := c.getNearest(ctx, it, asPage)
	if c.req.URL != "" && o.detours() && o.fromCache() {
		o = c.get(ctx, it, asPage, "max-age=0") // the portal may have let us out since
	}
	if o.verdict == stored && it.guess == nil && it.needsCORS() && !o.allowsCORS && o.fromCache() {
		// Some hosts mention CORS, and Vary, only to a request with Origin. This copy may be the answer to another.
		if again := c.get(ctx, it, asPage, "max-age=0"); again.verdict == stored || again.verdict == kept {
			c.bytes.Add(-o.size)
			o = again
		}
	}
	if o.verdict == stored || o.verdict == kept || o.verdict == missing || o.verdict == overLimit || ctx.Err() != nil || !c.cache.Holds(it.id) {
		return o
	}
	old := c.get(ctx, it, asPage, oldCopy)
	if old.verdict != stored && old.verdict != kept {
		return o
	}
	old.tooBig = o.tooBig
	old.verdict, old.why = kept, "the old copy is kept: "+o.why
	return old
}

// getNearest asks the caches alone first, for as long as they seem to have the
// site. A browser's request gives a busy neighbour only a moment before it
// takes the uplink; a crawl would rather wait than fetch the site again.
func (c *crawl) getNearest(ctx context.Context, it item, asPage bool) outcome {
	if it.guess != nil && !it.likely || c.req.Refresh && c.maxAge == 0 {
		return c.get(ctx, it, asPage, c.cacheControl())
	}
	o := outcome{verdict: unreachable}
	if c.cacheMisses.Load() < patience {
		o = c.get(ctx, it, asPage, "only-if-cached, "+c.cacheControl())
	}
	if o.verdict == unreachable {
		o = c.get(ctx, it, asPage, c.cacheControl())
	}
	if o.source == "zone" || o.source == "peer" {
		c.cacheMisses.Store(0)
	} else if o.source != "local" {
		c.cacheMisses.Add(1)
	}
	return o
}

func (c *crawl) get(ctx context.Context, it item, asPage bool, cacheControl string) outcome {
	o := outcome{item: it, verdict: unreachable}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	req := (&http.Request{Method: http.MethodGet, URL: it.url, Host: it.url.Host, Header: it.header()}).WithContext(ctx)
	req.Header.Set("Cache-Control", cacheControl)
	heldBefore := c.cache.Holds(it.id)
	resp, result, err := c.cache.Fetch(req)
	if err != nil {
		o.why = err.Error()
		if _, final := errors.AsType[RefusedError](err); final {
			o.verdict = refused
		}
		return o
	}
	defer resp.Body.Close()
	o.status, o.source = resp.StatusCode, result.Source
	if !o.readStatus(resp) {
		_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // so that the connection is kept
		return o
	}
	if (it.guess != nil || it.sighted) && isErrorPage(it, resp) {
		o.verdict = missing
		return o
	}
	format := formatOf(it, asPage, resp)
	o.format, o.tunnelled, o.allowsCORS = format, result.Tunnelled, resp.Header.Get("Access-Control-Allow-Origin") != ""

	local := heldBefore && result.Source == "local"
	o.size = max(resp.ContentLength, 0)
	if !result.Stored && format == links.None {
		c.notStored(&o, result)
		return o // and not read: it may be a stream without end
	}
	if resp.ContentLength < 0 {
		defer time.AfterFunc(maxUnsized, func() { cancel(errEndless) }).Stop()
	}
	body := &counter{r: resp.Body, c: c, size: resp.ContentLength}
	if !local && !result.Validated {
		body.ration = c.ration
	}
	document, err := c.read(body, format, local, &o)
	switch {
	case errors.Is(err, errOverLimit):
		o.verdict = overLimit
		return o
	case err != nil && errors.Is(context.Cause(ctx), errEndless):
		o.verdict, o.why = refused, errEndless.Error()
		return o
	case err != nil:
		o.why = "the download broke off: " + err.Error()
		return o
	case o.why == "" && result.Why != "" && !result.Tunnelled:
		o.why = result.Why
	}
	from := links.Source{URL: it.url, ContentType: resp.Header.Get("Content-Type")}
	if it.page != nil {
		from.Page = it.page.base
	}
	if o.doc, err = links.Read(format, from, document); err != nil {
		o.why = err.Error()
	}
	if format == links.HTML {
		o.digest = sha256.Sum256(document)
	}
	_ = resp.Body.Close() // the cache finishes its copy
	c.judge(&o, result, resp.Header)
	return o
}

func (o *outcome) fromCache() bool { return o.source != "origin" && o.source != "base" }

// readStatus reports whether the reply is one to keep: a file or a redirect.
func (o *outcome) readStatus(resp *http.Response) bool {
	switch code := resp.StatusCode; {
	case code/100 == 2:
		return true
	case code/100 == 3 && resp.Header.Get("Location") != "" && o.redirects >= maxRedirects:
		o.verdict, o.why = refused, fmt.Sprintf("more than %d redirects", maxRedirects)
		return false
	case code/100 == 3 && resp.Header.Get("Location") != "":
		o.location = links.Resolve(o.url, resp.Header.Get("Location"))
		return true
	case code == http.StatusNotFound, code == http.StatusGone:
		o.verdict = missing
	case code < 500 && code != http.StatusRequestTimeout && code != http.StatusTooManyRequests:
		o.verdict = refused
	}
	o.why = fmt.Sprintf("the site answers %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	return false
}

// isErrorPage reports a page in the place of a file, which is how many hosts say that they have none.
func isErrorPage(it item, resp *http.Response) bool {
	kind := resp.Header.Get("Content-Type")
	return resp.StatusCode/100 == 2 && links.NamesFile(it.url) && kind != "" && links.Detect(it.url, kind) == links.HTML
}

// isUnlabelled reports a short reply whose name and type say nothing, as a static host gives for an API's data.
func isUnlabelled(u *url.URL, resp *http.Response) bool {
	kind := resp.Header.Get("Content-Type")
	return path.Ext(u.Path) == "" && resp.ContentLength <= 1<<20 && (strings.HasPrefix(kind, "text/plain") || strings.HasSuffix(kind, "/octet-stream") && resp.ContentLength > 0)
}

func formatOf(it item, asPage bool, resp *http.Response) links.Format {
	switch format := links.Detect(it.url, resp.Header.Get("Content-Type")); {
	case resp.StatusCode/100 != 2:
		return links.None
	case it.kind == links.Sitemap && format != links.HTML:
		return links.SitemapFile
	case format == links.HTML && !asPage:
		return links.None // an error page in place of an image
	case format == links.None && (it.use.CORS || it.sighted) && isUnlabelled(it.url, resp):
		return links.JSON
	default:
		return format
	}
}

// read takes the body through the cache, counts it, and returns as much of it
// as is searched for links.
func (c *crawl) read(body *counter, format links.Format, local bool, o *outcome) ([]byte, error) {
	if c.bytes.Load()+o.size > c.req.MaxBytes {
		return nil, errOverLimit
	}
	if local && format == links.None && body.size >= 0 {
		c.bytes.Add(o.size) // resuming must not read every video again
		return nil, nil
	}
	limit := int64(links.MaxDocument)
	switch format {
	case links.SitemapFile:
		limit = links.MaxSitemap
	case links.GLB:
		limit = maxModelHead
	case links.None:
		limit = 0
	default:
	}
	var document bytes.Buffer
	_, err := document.ReadFrom(io.LimitReader(body, limit))
	if err == nil {
		_, err = io.Copy(io.Discard, body)
	}
	if err != nil {
		c.bytes.Add(-body.n)
		return nil, err
	}
	if o.size = body.n; limit > 0 && o.size > limit && format != links.GLB {
		o.why = "only its first " + humanize.IBytes(uint64(limit)) + " were searched for links"
	}
	return document.Bytes(), nil
}

// judge asks the store, since a copy can fail after its headers were accepted.
func (c *crawl) judge(o *outcome, result Result, header http.Header) {
	if !result.Stored || !c.cache.Holds(o.id) {
		c.bytes.Add(-o.size)
		c.notStored(o, result)
		return
	}
	warning := c.varyWarning(header)
	o.verdict, o.why, o.varies = stored, cmp.Or(o.why, warning), warning != ""
	// With the origin out of reach, the ladder ends with a copy that is too old.
	age, _ := strconv.ParseInt(header.Get("Age"), 10, 64)
	if o.fromCache() && c.req.Refresh && (c.maxAge == 0 || age > c.maxAge) {
		o.verdict, o.why = kept, ""
	}
}

// varyWarning says if the copy that suits the crawler may suit no browser.
func (c *crawl) varyWarning(header http.Header) string {
	why := "the site varies it by " + strings.Join(header["Vary"], ", ") + ", so browsers may not get this copy"
	switch {
	case httpcache.FieldDigest(nil, header["Vary"]) == "":
		return ""
	case httpcache.Substitute(nil, "", header) == httpcache.Unsuited:
		return why
	case !c.req.Pin:
		return why + " unless it is pinned"
	}
	return ""
}

func (c *crawl) notStored(o *outcome, result Result) {
	switch fault := c.cache.DiskError(); {
	case fault != "":
		o.verdict, o.why = unreachable, "the cache cannot write to its disk: "+fault
	case result.Stored, !c.cache.Fits(o.size):
		o.verdict, o.tooBig, o.why = noRoom, max(o.size, 1), "no room for its "+humanize.IBytes(uint64(o.size))
	default:
		o.verdict, o.why, o.unstored = refused, "not cached: "+result.Why, true
	}
}

// counter counts bytes as they arrive, for progress and for the limits.
type counter struct {
	r      io.Reader
	c      *crawl
	ration *ration // nil also for a body that is already on this device
	size   int64   // -1 if it is not stated
	n      int64
}

func (r *counter) Read(p []byte) (int, error) {
	missing := r.size - r.n
	if r.size < 0 {
		missing = 1 // No more is known than that it has not ended.
	}
	if !r.ration.allows(missing) {
		return 0, errOverLimit
	}
	n, err := r.r.Read(p)
	r.n += int64(n)
	r.ration.spend(int64(n))
	if r.c.bytes.Add(int64(n)) > r.c.req.MaxBytes {
		return n, errOverLimit
	}
	return n, err
}
