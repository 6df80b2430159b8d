package prefetch

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"

	"golang.org/x/net/publicsuffix"

	"hopcache/internal/prefetch/links"
	"hopcache/internal/web"
)

// fetchMode returns Sec-Fetch-Dest and Sec-Fetch-Mode.
func (it *item) fetchMode() (dest, mode string) {
	dest = cmp.Or(it.use.Dest, links.DestOf(it.url))
	switch {
	case it.kind == links.Page && !links.NamesFile(it.url):
		return "document", "navigate"
	case it.kind == links.Frame && dest == "iframe":
		return dest, "navigate"
	case it.use.CORS, dest == "font", dest == "empty":
		return dest, "cors"
	}
	return dest, "no-cors"
}

// needsCORS reports whether a browser would refuse the file without Access-Control-Allow-Origin.
func (it *item) needsCORS() bool {
	_, mode := it.fetchMode()
	return mode == "cors" && it.page != nil && web.Origin(it.page.url) != web.Origin(it.url)
}

// header asks as the page's browser would. Hosts choose by these fields whether
// to allow CORS, to refuse a picture to other sites, or to answer with their app.
func (it *item) header() http.Header {
	dest, mode := it.fetchMode()
	h := http.Header{
		// The one format that every browser can show is the one to keep.
		"Accept": {"*/*"}, "User-Agent": {"hopcache-prefetch"},
		"Sec-Fetch-Dest": {dest}, "Sec-Fetch-Mode": {mode}, "Sec-Fetch-Site": {"none"},
	}
	if mode == "navigate" {
		h.Set("Accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8")
	}
	if it.page == nil {
		return h
	}
	h.Set("Sec-Fetch-Site", relation(it.page.url, it.url))
	if it.needsCORS() || mode == "cors" && it.guess == nil && slices.Contains([]string{"script", "font", "style"}, dest) {
		h.Set("Origin", web.Origin(it.page.url))
	}
	// This is the browsers' default policy, strict-origin-when-cross-origin.
	switch from := it.referrer; {
	case it.use.NoReferrer, from.Scheme == "https" && it.url.Scheme != "https":
	case web.Origin(from) == web.Origin(it.url):
		h.Set("Referer", from.String())
	default:
		h.Set("Referer", web.Origin(from)+"/")
	}
	return h
}

// relation returns Sec-Fetch-Site.
func relation(from, to *url.URL) string {
	site := func(u *url.URL) string {
		if domain, err := publicsuffix.EffectiveTLDPlusOne(u.Hostname()); err == nil && !isAddress(u) {
			return u.Scheme + domain
		}
		return u.Scheme + u.Hostname()
	}
	switch {
	case web.Origin(from) == web.Origin(to):
		return "same-origin"
	case site(from) == site(to):
		return "same-site"
	}
	return "cross-site"
}
