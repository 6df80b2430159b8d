package httpcache

import (
	"net/http"
	"strings"
	"time"
)

// NotModified reports whether the request's conditions turn a response with
// header h into a 304.
func NotModified(request, h http.Header) bool {
	if tags := request["If-None-Match"]; tags != nil {
		etag := h.Get("Etag")
		for tag := range members(tags) {
			if tag == "*" || etag != "" && opaque(tag) == opaque(etag) {
				return true
			}
		}
		return false
	}
	if request["If-Modified-Since"] == nil {
		return false
	}
	since, ok := Time(request, "If-Modified-Since")
	modified, known := Time(h, "Last-Modified")
	if !known {
		modified, known = Time(h, "Date")
	}
	return ok && known && !modified.After(since)
}

// AskIfChanged replaces the conditions of request by stored's validators. It
// reports false, and changes nothing, if stored has none.
func AskIfChanged(request, stored http.Header) bool {
	if stored["Etag"] == nil && stored["Last-Modified"] == nil {
		return false
	}
	for condition, validator := range map[string]string{"If-None-Match": "Etag", "If-Modified-Since": "Last-Modified"} {
		delete(request, condition)
		if value := stored.Get(validator); value != "" {
			request.Set(condition, value)
		}
	}
	return true
}

// Contradicts reports whether update, a 304 or the reply to a HEAD, names
// another representation than stored does.
func Contradicts(stored, update http.Header) bool {
	if a, b := stored.Get("Etag"), update.Get("Etag"); a != "" && b != "" {
		return opaque(a) != opaque(b)
	}
	a, okA := Time(stored, "Last-Modified")
	b, okB := Time(update, "Last-Modified")
	return okA && okB && !a.Equal(b)
}

// StrongValidator returns the value for If-Range that vouches for every byte
// of the representation, or "" if h has none (RFC 9110, section 8.8).
func StrongValidator(h http.Header) string {
	if etag := h.Get("Etag"); etag != "" {
		if strings.HasPrefix(etag, "W/") {
			return ""
		}
		return etag
	}
	modified, ok := Time(h, "Last-Modified")
	date, dated := Time(h, "Date")
	if ok && dated && date.Sub(modified) >= time.Second {
		return h.Get("Last-Modified")
	}
	return ""
}

// RangeApplies reports whether the request's If-Range, if it has one, holds
// for a response with header h.
func RangeApplies(request, h http.Header) bool {
	condition := request.Get("If-Range")
	if condition == "" || condition == StrongValidator(h) {
		return true
	}
	dated := http.Header{"Last-Modified": h["Last-Modified"], "Date": h["Date"]}
	return condition == StrongValidator(dated)
}

func opaque(etag string) string { return strings.TrimPrefix(etag, "W/") }
