package publish

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"hopcache/internal/edition"
	"hopcache/internal/prefetch"
	"hopcache/internal/store"
	"hopcache/internal/uplink"
	"hopcache/internal/web"
)

// retryPauses are the waits before each further try at a file.
var retryPauses = []time.Duration{250 * time.Millisecond, 2 * time.Second}

const (
	// maxFailures, in a row, end the tries at a host.
	maxFailures = 12
	// maxUnsized bounds a body that states no length, as a live stream does.
	maxUnsized = 5 * time.Minute
)

// An origin is the source of a draft that is made from the site itself.
type origin struct {
	*draft

	health   sync.Mutex     // guards failures
	failures map[string]int // in a row, by origin
}

// fetch tries again while the fault may pass, and gives up on a host that is down.
func (o *origin) fetch(ctx context.Context, a *ask, n need) (*edition.Entry, error) {
	site := web.Site(a.URL)
	own := site == web.Site(o.req.URL)
	for try := 0; ; try++ {
		entry, err := o.fetchOnce(ctx, a, n, o.memo.validator(a))
		f, _ := errors.AsType[*fault](err)
		passing := f != nil && (f.kind == failing || f.kind == unreachable)
		again := passing && try < len(retryPauses) && (n != unneeded || own)

		o.health.Lock()
		if !passing {
			o.failures[site] = 0
		} else if !again {
			o.failures[site]++
		}
		down := o.failures[site] >= maxFailures
		o.health.Unlock()
		if down && own {
			o.abort(fmt.Errorf("%s has stopped answering (%w); try again, and what has been fetched is kept", site, err))
		}
		if !again || down {
			return entry, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(retryPauses[try]):
		}
	}
}

// fetchOnce asks only whether the file has changed, if it has an earlier copy.
func (o *origin) fetchOnce(ctx context.Context, a *ask, n need, earlier *validator) (*edition.Entry, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	resp, err := o.send(ctx, a, earlier)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusNotModified && earlier != nil {
		entry := edition.Entry{Method: a.Method, URL: a.URL, Status: http.StatusOK, Header: earlier.Header, Body: earlier.Body}
		if o.builder.Put(entry) != nil {
			return o.fetchOnce(ctx, a, n, nil) // The cache has evicted it since.
		}
		o.memo.keep(a, earlier)
		return &entry, nil
	}
	if refusal := o.judgeStatus(a, n, resp); refusal != nil {
		// A page gets the same "not found" offline. Wrong guesses are too many to store.
		body := io.LimitReader(resp.Body, 256<<10)
		if refusal.kind != absent {
			return nil, refusal
		} else if n == unneeded {
			_, _ = io.Copy(io.Discard, body) // so that the connection is kept
			body = http.NoBody
		}
		entry, _ := o.add(ctx, a, resp.StatusCode, resp.Header, body)
		return entry, refusal
	}
	return o.store(ctx, a, resp, cancel)
}

func (o *origin) store(ctx context.Context, a *ask, resp *http.Response, cancel func()) (*edition.Entry, error) {
	if resp.ContentLength > o.Settings().Cache.MaxSize {
		return nil, fmt.Errorf("%w: %s alone is %s; raise cache.max_size on this node, or leave it out with --without", store.ErrTooLarge, a.URL, size(resp.ContentLength))
	}
	if resp.ContentLength < 0 {
		defer time.AfterFunc(maxUnsized, cancel).Stop()
	}
	body := &watchedReader{r: resp.Body}
	entry, err := o.add(ctx, a, resp.StatusCode, resp.Header, body)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, &fault{lacking, "it has no end, like a live stream"}
	case body.err != nil:
		return nil, &fault{failing, "the download broke off; try again"}
	case err != nil:
		return nil, err
	case a.Method == http.MethodPost:
		if message := graphQLFailure(o.content(entry)); message != "" {
			return entry, &fault{lacking, fmt.Sprintf("the site answers its query with an error: %.200s", message)}
		}
	case resp.StatusCode == http.StatusOK && len(o.req.Credentials)+len(o.req.Cookies) == 0:
		// Forged bytes under the true ETag would be signed again for as long as that holds.
		if !o.wasRelayed() {
			o.memo.keep(a, validatorOf(resp, entry))
		}
	}
	return entry, nil
}

// judgeStatus returns nil for a reply that belongs in an edition.
func (o *origin) judgeStatus(a *ask, n need, resp *http.Response) *fault {
	why := fmt.Sprintf("the site answers %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	switch code, kind := resp.StatusCode, resp.Header.Get("Content-Type"); {
	case code == http.StatusNotFound, code == http.StatusGone:
		return &fault{absent, why}
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		return &fault{lacking, why + "; if it takes a login, and every visitor may see it, give --record --credentials " + hostOf(a.URL)}
	case code == http.StatusInternalServerError && n == unneeded:
		return &fault{lacking, why} // Some sites fail on any address that they do not expect.
	case code >= 500, code == http.StatusRequestTimeout, code == http.StatusTooManyRequests:
		return &fault{failing, why + "; try again later"}
	case code >= 400, code < 200, code == http.StatusPartialContent, code == http.StatusNotModified:
		return &fault{lacking, why}
	case strings.HasPrefix(kind, "text/event-stream"), strings.HasPrefix(kind, "multipart/x-mixed-replace"), resp.Header.Get("Icy-Name") != "":
		return &fault{lacking, "it has no end, like a live stream"}
	}
	return nil
}

// send asks the origin itself for the whole file. No cache may answer, since what
// is signed must not be a peer's unsigned copy.
func (o *origin) send(ctx context.Context, a *ask, earlier *validator) (*http.Response, error) {
	u, err := url.Parse(a.URL)
	if err != nil {
		return nil, err
	}
	// A stranger's script must not read this device's own services into a guide.
	if guide, _ := url.Parse(o.req.URL); u.Hostname() != o.host && prefetch.MayLead(&url.URL{}, guide) {
		ctx = uplink.Guarded(ctx)
	}
	header := withoutCredentials(a.Header)
	for name, values := range o.login(a) {
		header[name] = values
	}
	for _, name := range []string{"Range", "If-Range", "If-None-Match", "If-Modified-Since", "Accept-Encoding", "Content-Length"} {
		header.Del(name)
	}
	header.Set("Cache-Control", "no-store, no-cache")
	if header.Get("User-Agent") == "" {
		header.Set("User-Agent", "hopcache-prefetch")
	}
	if accept := header.Get("Accept"); accept == "" || strings.HasPrefix(accept, "image/") {
		header.Set("Accept", "*/*") // Not every tablet shows the newest formats.
	}
	earlier.condition(header)
	req := &http.Request{Method: a.Method, URL: u, Host: u.Host, Header: header, Body: http.NoBody}
	if len(a.Body) > 0 {
		req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(a.Body)), int64(len(a.Body))
	}
	resp, source, err := o.Fetch(req.WithContext(ctx))
	if refusal, final := errors.AsType[prefetch.RefusedError](err); final {
		return nil, &fault{lacking, refusal.Reason}
	}
	switch {
	case err != nil:
		return nil, &fault{unreachable, "the site cannot be reached: " + err.Error()}
	case source != "origin" && source != "base":
		resp.Body.Close()
		return nil, &fault{unreachable, "the site cannot be reached, and a cached copy is not signed"}
	case source == "base" && u.Scheme == "http":
		o.mu.Lock()
		o.relayed = true
		o.mu.Unlock()
	}
	return resp, nil
}

func (d *draft) wasRelayed() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.relayed
}

// login returns the credentials to send: none, unless the operator has named the
// host. The crawler has none of its own, and goes on with the browser's last.
func (d *draft) login(a *ask) http.Header {
	if !slices.Contains(d.req.Credentials, hostOf(a.URL)) {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	login := http.Header{}
	for _, name := range credentialFields {
		if a.Header[name] != nil {
			login[name] = a.Header[name]
		}
	}
	if len(login) > 0 {
		d.logins[web.Site(a.URL)] = login
	}
	return d.logins[web.Site(a.URL)]
}

var credentialFields = []string{"Cookie", "Authorization"}

func withoutCredentials(h http.Header) http.Header {
	kept := http.Header{}
	for name, values := range h {
		if !slices.Contains(credentialFields, name) && name != "Proxy-Authorization" {
			kept[name] = values
		}
	}
	return kept
}

// tokenField matches the names that sites give to their own kinds of credentials.
var tokenField = regexp.MustCompile(`(?i)^(cookie|authorization)$|(auth|access|session|id)-?token|api-?key|^x-(auth|session)`)

// hasCredentials reports whether a captured request may have been somebody's own.
func hasCredentials(h http.Header) bool {
	for name, values := range h {
		if tokenField.MatchString(name) && strings.Join(values, "") != "" {
			return true
		}
	}
	return false
}

// A watchedReader keeps its reader's error, which tells it from the store's.
type watchedReader struct {
	r   io.Reader
	err error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	if err != io.EOF {
		w.err = err
	}
	return n, err
}
