package prefetch

import (
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"

	"hopcache/internal/web"
)

// A scope is the part of a site whose pages a crawl follows.
type scope struct {
	origin string // scheme://host
	dir    string // ends with a slash
}

// scopeOf reads /guide/start.html, /guide/ and /guide all as /guide/.
func scopeOf(u *url.URL) scope {
	dir, name := path.Split(u.Path)
	if ext := strings.TrimPrefix(path.Ext(name), "."); name != "" && (ext == "" || ext[0] <= '9') { // /v1.2 is no file
		dir += name + "/"
	}
	return scope{web.Origin(u), dir}
}

func withoutQuery(u *url.URL) string { return web.Origin(u) + u.EscapedPath() }

func (s scope) url() *url.URL {
	u, _ := url.Parse(s.origin) // it came from a URL
	u.Path = s.dir
	return u
}

// scopes is a set, since a list may name a hundred thousand directories.
type scopes map[scope]bool

func (s scopes) contain(u *url.URL) bool {
	_, ok := s.find(u)
	return ok
}

// find returns the widest scope that has u.
func (s scopes) find(u *url.URL) (widest scope, ok bool) {
	origin := web.Origin(u)
	for dir := path.Clean("/" + u.Path); ; dir = path.Dir(dir) {
		if here := (scope{origin, strings.TrimSuffix(dir, "/") + "/"}); s[here] {
			widest, ok = here, true
		}
		if dir == "/" {
			return widest, ok
		}
	}
}

// sameSite reports whether two URLs differ in no more than scheme, port, path and www.
func sameSite(a, b *url.URL) bool {
	return strings.TrimPrefix(a.Hostname(), "www.") == strings.TrimPrefix(b.Hostname(), "www.")
}

var mediaExtensions = strings.Fields(".jpg .jpeg .png .gif .webp .avif .svg .pdf .mp3 .m4a .aac .ogg .opus .wav .mp4 .m4v .webm .vtt")

// isMedia tells a link to a picture or a recording from a link to a page.
// Galleries keep those outside the pages' path, and still need them.
func isMedia(u *url.URL) bool {
	return slices.Contains(mediaExtensions, strings.ToLower(path.Ext(u.Path)))
}

// isLocal reports whether u names this device or its link rather than a site.
func isLocal(u *url.URL) bool {
	host := strings.TrimSuffix(u.Hostname(), ".")
	addr, _ := netip.ParseAddr(host)
	addr = addr.Unmap()
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || addr.IsLoopback() || addr.IsUnspecified() || addr.IsLinkLocalUnicast()
}

// MayLead reports whether a page may have a browser ask for a URL: only a page
// on this device may reach this device's own services.
func MayLead(page, to *url.URL) bool { return !isLocal(to) || isLocal(page) }

func isAddress(u *url.URL) bool {
	_, err := netip.ParseAddr(u.Hostname())
	return err == nil
}
