package web

import (
	"net/http"
	"strings"
)

// First returns a field's first value. Unlike Header.Get, it does no work on the name, which must be canonical.
func First(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// OpensPage reports whether a request loads a page, in a window or in a frame.
// Browsers say so outright only to secure origins.
func OpensPage(h http.Header) bool {
	if mode := First(h, "Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	return strings.HasPrefix(First(h, "Accept"), "text/html") && h["X-Requested-With"] == nil || h["Upgrade-Insecure-Requests"] != nil
}

// LeavesPage reports whether a request leaves the open page for a new one. A
// frame does not, nor does a page that is fetched in case a link is followed.
func LeavesPage(h http.Header) bool {
	if h["Sec-Purpose"] != nil || h["Purpose"] != nil || h["X-Moz"] != nil {
		return false
	}
	// A navigation that a service worker passes on has no destination.
	dest := First(h, "Sec-Fetch-Dest")
	return OpensPage(h) && (dest == "" || dest == "document" || dest == "empty")
}
