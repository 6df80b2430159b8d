package exchange

import (
	"cmp"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"hopcache/internal/store"
	"hopcache/internal/web"
)

// Rule is proxy.Rule, which describes the fields.
type Rule struct {
	Match                       string
	MinTTL                      time.Duration
	IgnoreQuery                 []string
	Bypass, NeverShare, Offline bool
}

// Target is a URL as the cache knows it.
type Target struct {
	URL    string // It is normalised.
	ID     store.ID
	Host   string // It has no port and no brackets.
	Secure bool
	Rule   Rule // This is all the matching rules in one.
}

// NewTarget normalises u and applies the rules to it.
func NewTarget(u *url.URL, rules []Rule) (Target, error) {
	if u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return Target{}, fmt.Errorf("%q is not an http or https address", u.Redacted())
	}
	authority, path, query := web.Authority(u), cmp.Or(normalEscapes(keyPath(u)), "/"), ""
	t := Target{Host: (&url.URL{Host: authority}).Hostname(), Secure: u.Scheme == "https"}
	if u.RawQuery != "" || u.ForceQuery {
		query = "?" + u.RawQuery
	}
	for _, r := range rules {
		if r.matches(u.Scheme, authority, path, query) {
			t.Rule.add(r)
		}
	}
	if t.Rule.IgnoreQuery != nil {
		query = withoutParameters(u.RawQuery, t.Rule.IgnoreQuery)
	}
	t.URL = u.Scheme + "://" + authority + path + query
	t.ID = store.IDOf(t.URL)
	return t, nil
}

// ParseTarget is NewTarget for a URL's text, under the rules that are in force.
func (n *Node) ParseTarget(rawURL string) (Target, error) {
	u, err := web.ParseURL(rawURL)
	if err != nil {
		return Target{}, err
	}
	return NewTarget(u, n.Settings.Load().Rules)
}

func withoutParameters(query string, ignored []string) string {
	var kept []string
next:
	for parameter := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(parameter, "=")
		for _, pattern := range ignored {
			if name == "" || glob(pattern, name) {
				continue next
			}
		}
		kept = append(kept, parameter)
	}
	if kept == nil {
		return ""
	}
	return "?" + strings.Join(kept, "&")
}

func (r Rule) matches(scheme, authority, path, query string) bool {
	pattern := r.Match
	if wanted, rest, ok := strings.Cut(pattern, "://"); ok && !strings.Contains(wanted, "/") {
		if !glob(strings.ToLower(wanted), scheme) {
			return false
		}
		pattern = rest
	}
	host, _, _ := strings.Cut(pattern, "/")
	pattern = normalEscapes(pattern[len(host):])
	bare, _, _ := strings.Cut(authority, ":")
	wanted := web.Authority(&url.URL{Scheme: scheme, Host: host})
	if !glob(wanted, authority) && (wanted != strings.ToLower(host) || !glob(wanted, bare)) {
		return false
	}
	if pattern == "" || glob(pattern, path) || glob(pattern, path+query) {
		return true
	}
	plain, err := url.PathUnescape(path) // as an operator would type it
	return err == nil && glob(pattern, plain)
}

func (r *Rule) add(other Rule) {
	r.MinTTL = max(r.MinTTL, other.MinTTL)
	r.IgnoreQuery = append(r.IgnoreQuery, other.IgnoreQuery...)
	r.Bypass = r.Bypass || other.Bypass
	r.NeverShare = r.NeverShare || other.NeverShare
	r.Offline = r.Offline || other.Offline
}

// glob matches s against a pattern in which * stands for any text.
func glob(pattern, s string) bool {
	prefix, pattern, wild := strings.Cut(pattern, "*")
	s, ok := strings.CutPrefix(s, prefix)
	if !ok || !wild {
		return ok && s == ""
	}
	for {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(s, part)
		}
		if _, s, ok = strings.Cut(s, part); !ok {
			return false
		}
		pattern = rest
	}
}

// keyPath is the path by which u is stored. "/a|b" can only mean "/a%7Cb", so
// they share a copy, but not where respelling would change the meaning.
func keyPath(u *url.URL) string {
	if u.Opaque == "" {
		return u.EscapedPath()
	}
	raw := strings.TrimPrefix(u.Opaque, "//"+u.Host)
	if _, err := url.PathUnescape(raw); err != nil || strings.Contains(normalEscapes(raw), "%2F") {
		return raw
	}
	return u.EscapedPath()
}

// normalEscapes spells percent escapes in capitals, and "%7E" as "~". Other
// escapes stay escaped: some servers route on the raw path.
func normalEscapes(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	b := []byte(path)
	for i := 0; i+2 < len(b); i++ {
		if b[i] == '%' {
			if _, err := strconv.ParseUint(path[i+1:i+3], 16, 8); err == nil {
				copy(b[i+1:], strings.ToUpper(path[i+1:i+3]))
			}
		}
	}
	return strings.ReplaceAll(string(b), "%7E", "~")
}
