// Package httpcache holds the rules of RFC 9111 for a shared cache: what may
// be stored, for how long, and which requests it may answer. It does no I/O
// and reads no clock.
package httpcache

import (
	"iter"
	"net/http"
	"strings"
	"time"
)

// Forever stands for any span too long to matter (RFC 9111, section 1.2.2).
const Forever = (1 << 31) * time.Second

// Seconds is a directive's delta-seconds argument.
type Seconds struct {
	Set   bool
	Value time.Duration
}

// set keeps the first occurrence of a directive. A malformed argument reads
// as zero, which errs toward asking the origin.
func (s *Seconds) set(arg string) {
	if !s.Set {
		s.Value, _ = deltaSeconds(arg)
		s.Set = true
	}
}

// Directives is the Cache-Control field of a request or a response.
type Directives struct {
	MaxAge, SharedMaxAge, MaxStale, MinFresh Seconds
	StaleWhileRevalidate, StaleIfError       Seconds

	NoCache, NoStore, NoTransform, OnlyIfCached bool
	Public, Private, Immutable                  bool
	MustRevalidate, ProxyRevalidate             bool
	MustUnderstand                              bool

	// withheld names the fields of a qualified no-cache, which are not stored.
	withheld []string
}

// ParseDirectives reads the Cache-Control lines of h.
func ParseDirectives(h http.Header) Directives {
	var d Directives
	for member := range members(h["Cache-Control"]) {
		name, arg, hasArg := strings.Cut(member, "=")
		arg = unquote(arg)
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "max-age":
			d.MaxAge.set(arg)
		case "s-maxage":
			d.SharedMaxAge.set(arg)
		case "min-fresh":
			d.MinFresh.set(arg)
		case "stale-while-revalidate":
			d.StaleWhileRevalidate.set(arg)
		case "stale-if-error":
			d.StaleIfError.set(arg)
		case "max-stale":
			if hasArg {
				d.MaxStale.set(arg)
			} else {
				d.MaxStale = Seconds{true, Forever}
			}
		case "no-cache":
			d.NoCache = d.NoCache || arg == ""
			for field := range members([]string{arg}) {
				d.withheld = append(d.withheld, field)
			}
		case "private":
			// The qualified form counts as the plain one: sharing the rest of
			// such a reply is allowed, but a mistake there leaks.
			d.Private = true
		case "no-store":
			d.NoStore = true
		case "no-transform":
			d.NoTransform = true
		case "only-if-cached":
			d.OnlyIfCached = true
		case "public":
			d.Public = true
		case "immutable":
			d.Immutable = true
		case "must-revalidate":
			d.MustRevalidate = true
		case "proxy-revalidate":
			d.ProxyRevalidate = true
		case "must-understand":
			d.MustUnderstand = true
		}
	}
	return d
}

// RequestDirectives is ParseDirectives with HTTP/1.0's Pragma: no-cache, which
// counts only in a request that has no Cache-Control.
func RequestDirectives(h http.Header) Directives {
	d := ParseDirectives(h)
	if h["Cache-Control"] == nil {
		d.NoCache = HasToken(h["Pragma"], "no-cache")
	}
	return d
}

// HasToken reports whether the comma-separated lines hold token, in any case.
func HasToken(lines []string, token string) bool {
	for member := range members(lines) {
		if strings.EqualFold(member, token) {
			return true
		}
	}
	return false
}

// members yields the trimmed, non-empty members of a list field. Commas inside
// quoted strings do not separate; a quote that is never closed hides nothing,
// so that it cannot swallow a later "private".
func members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for quotes := true; line != ""; {
				end, closed := memberEnd(line, quotes)
				if !closed {
					quotes = false
					continue
				}
				member := strings.Trim(line[:end], " \t")
				if member != "" && !yield(member) {
					return
				}
				line = line[min(end+1, len(line)):]
			}
		}
	}
}

func memberEnd(s string, quotes bool) (end int, closed bool) {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"' && quotes:
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return i, true
		}
	}
	return len(s), !quoted
}

func unquote(s string) string {
	if len(s) >= 2 && s[0] == '"' && s[len(s)-1] == '"' {
		return s[1 : len(s)-1]
	}
	return s
}

func deltaSeconds(s string) (time.Duration, bool) {
	n, ok := digits(s)
	return time.Duration(min(n, int64(Forever/time.Second))) * time.Second, ok
}

// digits reads an unsigned decimal, saturating far above any real length.
func digits(s string) (int64, bool) {
	const ceiling = 1 << 59
	var n int64
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return 0, false
		}
		n = min(n*10+int64(s[i]-'0'), ceiling)
	}
	return n, s != ""
}
