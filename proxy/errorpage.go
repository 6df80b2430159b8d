package proxy

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"unicode"

	"hopcache/peer"
)

// queuePath is where the console takes the error page's form.
const queuePath = "/queue"

//go:embed errorpage.html
var errorPageSource string

var errorPage = template.Must(template.New("").Parse(errorPageSource))

// QueueToken proves that a request to queue rawURL came from our error page.
func (p *Proxy) QueueToken(rawURL string) string {
	mac := hmac.New(sha256.New, []byte(p.secret))
	mac.Write([]byte(rawURL))
	return hex.EncodeToString(mac.Sum(nil))
}

// errorResponse explains a failure: on a page to a browser, in a line to others.
func (p *Proxy) errorResponse(x *exchange, failure *peer.Error, client *clientConn) *http.Response {
	status := failure.Status
	if status < http.StatusBadRequest || status > 599 {
		status = http.StatusGatewayTimeout
	}
	x.status = cacheStatus{fwd: x.status.fwd}
	if x.status.fwd == "" {
		x.status.fwd = "miss"
	}
	h := http.Header{"Cache-Control": {"no-store"}, "X-Content-Type-Options": {"nosniff"}}
	var body bytes.Buffer
	if strings.Contains(x.req.Header.Get("Accept"), "text/html") {
		h.Set("Content-Type", "text/html; charset=utf-8")
		h.Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
		page := struct {
			Status                      int
			Offline, Retry              bool
			Node, URL, Reason           string
			Trail                       []string
			Queue, QueueToken, QueueURL string
		}{Status: status, Offline: status == http.StatusGatewayTimeout, Node: p.cfg.Name, URL: shorten(x.url), Reason: failure.Reason, Trail: x.trail}
		page.Retry = x.req.Method == http.MethodGet && status >= http.StatusInternalServerError // a kiosk has no reload button
		if console := p.console.Load(); console != nil && page.Offline && client.caller == ownDevice &&
			x.req.Method == http.MethodGet && x.cacheable() {
			page.Queue, page.QueueURL, page.QueueToken = "http://"+*console+queuePath, x.url, p.QueueToken(x.url)
		}
		_ = errorPage.Execute(&body, page) // writing to memory does not fail
	} else {
		h.Set("Content-Type", "text/plain; charset=utf-8")
		line := fmt.Sprintf("hopcache: %d %s: %s", status, http.StatusText(status), failure.Reason)
		if len(x.trail) > 0 {
			line += " (tried: " + strings.Join(x.trail, "; ") + ")"
		}
		body.WriteString(printable(line) + "\n")
	}
	resp := &http.Response{
		StatusCode: status, ProtoMajor: 1, ProtoMinor: 1, Header: h,
		Body: memoryBody{bytes.NewReader(body.Bytes())}, ContentLength: int64(body.Len()),
	}
	setLength(resp)
	return resp
}

func shorten(s string) string {
	const limit = 200
	if len(s) > limit {
		return strings.ToValidUTF8(s[:limit], "") + "…"
	}
	return s
}

// printable keeps peers' names and origins' words from steering a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return unicode.ReplacementChar
	}, s)
}
