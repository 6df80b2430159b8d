// Package web reads URLs and requests as browsers make them. The proxy, the
// crawler and editions must agree on what an origin is, and on what opens a page.
package web

import (
	"net/url"
	"strings"

	"golang.org/x/net/idna"
)

// ParseURL is url.Parse for what browsers send, which includes a % that starts no escape.
func ParseURL(rawURL string) (*url.URL, error) {
	address, _, _ := strings.Cut(rawURL, "#")
	site, path, query := SplitTarget(address)
	u, err := url.Parse(site + query)
	if err == nil {
		SetPath(u, path)
	}
	return u, err
}

// Cut cuts a URL after its scheme and authority, which it leaves as they are spelt. A bare path has none.
func Cut(address string) (site, rest string) {
	if strings.HasPrefix(address, "/") {
		return "", address
	}
	_, after, _ := strings.Cut(address, "://")
	if i := strings.IndexAny(after, "/?"); i >= 0 {
		rest = after[i:]
	}
	return address[:len(address)-len(rest)], rest
}

// Site is the first part of Cut. For a normalised URL, that is its origin.
func Site(address string) string {
	site, _ := Cut(address)
	return site
}

// SplitTarget cuts a request's target into its scheme and authority, its path
// and its query. Any of them may be empty.
func SplitTarget(target string) (site, path, query string) {
	head, _, _ := strings.Cut(target, "?")
	site, path = Cut(head)
	return site, path, target[len(head):]
}

// SetPath gives u a path that is sent exactly as it is spelt. Package url
// respells some, such as "/a|b", and those go in Opaque.
func SetPath(u *url.URL, raw string) {
	var err error
	if u.Path, err = url.PathUnescape(raw); err != nil {
		u.Path = raw
	}
	if u.RawPath = raw; u.EscapedPath() == raw {
		return
	}
	if u.Opaque = raw; strings.HasPrefix(raw, "//") {
		u.Opaque = "//" + u.Host + raw
	}
}

// Authority is the host as a browser sends it, without a default port.
func Authority(u *url.URL) string {
	host := strings.TrimSuffix(strings.ToLower(u.Host), ":")
	if u.Scheme == "https" {
		host = strings.TrimSuffix(host, ":443")
	} else {
		host = strings.TrimSuffix(host, ":80")
	}
	if strings.ContainsFunc(host, func(r rune) bool { return r > '~' }) {
		name, port, hasPort := strings.Cut(host, ":")
		if ascii, err := idna.Lookup.ToASCII(name); err == nil && hasPort {
			return ascii + ":" + port
		} else if err == nil {
			return ascii
		}
	}
	return host
}

// Origin is the scheme and authority of u.
func Origin(u *url.URL) string { return u.Scheme + "://" + Authority(u) }
