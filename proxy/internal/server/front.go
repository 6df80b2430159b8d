package server

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"hopcache/internal/web"
)

// ServeFront shows origin at l, until Shutdown or until l is closed.
func (s *Server) ServeFront(l net.Listener, origin *url.URL) error {
	far := web.Origin(origin)
	s.fronts.Store(far, l)
	defer s.fronts.CompareAndDelete(far, l)
	return s.listen(l, false, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodConnect || r.URL.IsAbs() || !loopbackName(r.Host) {
			// Another name would be some site's, rebound to this address.
			http.Error(w, "hopcache: this port shows "+far+" at localhost, and is no proxy", http.StatusMisdirectedRequest)
			return
		}
		s.show(w, r, front{{near: "http://" + r.Host, far: far}})
	})
}

// show answers a request for the first of f's sites.
func (s *Server) show(w http.ResponseWriter, r *http.Request, f front) {
	r.URL.Scheme, r.URL.Host, _ = strings.Cut(f[0].far, "://")
	f.request(r)
	s.handle(w, r, &f)
}

// HasFront reports whether u's origin has a front.
func (s *Server) HasFront(u *url.URL) bool {
	_, ok := s.fronts.Load(web.Origin(u))
	return ok
}

func loopbackName(authority string) bool {
	host := strings.ToLower((&url.URL{Host: authority}).Hostname())
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.IsLoopback() || host == "localhost" || strings.HasSuffix(host, ".localhost")
}

// site is an origin as the app sees it, and the real one.
type site struct{ near, far string }

// front maps between the two. The site that was asked comes first.
type front []site

// toNear replaces the real origins in s by those that the app sees.
func (f front) toNear(s string) string {
	for _, site := range f {
		s = swapOrigin(s, site.far, site.near)
	}
	return s
}

// toFar undoes toNear, also where a script has escaped the origin for a query.
func (f front) toFar(s string) string {
	for _, site := range f {
		s = strings.ReplaceAll(swapOrigin(s, site.near, site.far), url.QueryEscape(site.near), url.QueryEscape(site.far))
	}
	return s
}

// cookiePrefix disarms the __Secure- and __Host- prefixes, which an app would
// refuse on a cookie that is not Secure.
const cookiePrefix = "hopcache"

func (f front) request(r *http.Request) {
	// An image service has the address of the picture in its own.
	_, path, query := web.SplitTarget(r.RequestURI)
	r.RequestURI, r.URL.RawQuery = f.toFar(path+query), f.toFar(r.URL.RawQuery)
	h := r.Header
	for _, name := range [...]string{"Origin", "Referer"} {
		for i, value := range h[name] {
			h[name][i] = f.toFar(value)
		}
	}
	for i, line := range h["Cookie"] {
		h["Cookie"][i] = strings.ReplaceAll("; "+line, "; "+cookiePrefix+"__", "; __")[2:]
	}
}

func (f front) response(h http.Header) {
	edit := func(change func(string) string, names ...string) {
		for _, name := range names {
			var lines []string // The old slice may be a stored one.
			for _, line := range h[name] {
				lines = append(lines, change(line))
			}
			if lines != nil {
				h[name] = lines
			}
		}
	}
	edit(f.location, "Location", "Content-Location")
	edit(f.toNear, "Refresh", "Link", "Access-Control-Allow-Origin")
	edit(f.policy, "Content-Security-Policy", "Content-Security-Policy-Report-Only")
	edit(localCookie, "Set-Cookie")
	h.Del("Strict-Transport-Security")
	h.Del("Alt-Svc")
}

func (f front) location(value string) string {
	u, err := url.Parse(value)
	if err != nil || u.Host == "" {
		return value
	}
	scheme, host, _ := strings.Cut(f[0].far, "://")
	// Sites behind a TLS terminator often redirect to their own http:// name.
	if u.Scheme == "" || u.Scheme == "http" && web.Authority(u) == host && f.index(web.Origin(u)) < 0 {
		u.Scheme = scheme
	}
	i := f.index(web.Origin(u))
	if i < 0 {
		return value
	}
	u.Scheme, u.Host, u.User = "", "", nil
	return f[i].near + u.String()
}

func (f front) index(far string) int {
	return slices.IndexFunc(f, func(s site) bool { return s.far == far })
}

func (f front) policy(value string) string {
	var kept []string
	for directive := range strings.SplitSeq(value, ";") {
		words := strings.Fields(strings.ToLower(directive))
		if len(words) == 0 || words[0] == "upgrade-insecure-requests" {
			continue
		}
		// Both stay allowed, since the page may still name the real origin.
		for _, site := range f {
			if !strings.HasPrefix(words[0], "report-") && slices.ContainsFunc(words[1:], site.matches) {
				directive += " " + site.near
			}
		}
		kept = append(kept, directive)
	}
	return strings.Join(kept, ";")
}

// matches reports whether a source of a Content-Security-Policy covers the real origin.
func (s site) matches(source string) bool {
	scheme, host, _ := strings.Cut(s.far, "://")
	named, _, _ := strings.Cut(strings.TrimPrefix(source, scheme+"://"), "/")
	domain, wild := strings.CutPrefix(named, "*.")
	return source == scheme+":" || named == host || wild && strings.HasSuffix(host, "."+domain)
}

// localCookie makes a Set-Cookie line acceptable from http://localhost.
func localCookie(line string) string {
	pair, attributes, _ := strings.Cut(line, ";")
	if name := strings.ToLower(pair); strings.HasPrefix(name, "__secure-") || strings.HasPrefix(name, "__host-") {
		pair = cookiePrefix + pair
	}
	kept := []string{pair}
	for attribute := range strings.SplitSeq(attributes, ";") {
		name, value, _ := strings.Cut(strings.ToLower(attribute), "=")
		switch name = strings.TrimSpace(name); {
		case name == "", name == "domain", name == "secure", name == "partitioned":
		case name == "samesite" && strings.TrimSpace(value) == "none": // That needs Secure.
		default:
			kept = append(kept, attribute)
		}
	}
	return strings.Join(kept, ";")
}

// swapOrigin replaces the origin from wherever it stands whole in s.
func swapOrigin(s, from, to string) string {
	var b strings.Builder
	for {
		before, after, found := strings.Cut(s, from)
		b.WriteString(before)
		if !found {
			return b.String()
		}
		if after == "" || strings.ContainsAny(after[:1], `/?#&> ;,'"`) {
			b.WriteString(to)
		} else {
			b.WriteString(from)
		}
		s = after
	}
}
