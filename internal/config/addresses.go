package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/net/idna"
	"golang.org/x/text/unicode/norm"

	"hopcache/internal/ca"
	"hopcache/internal/textfile"
	"hopcache/internal/tomltree"
)

var hostName = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_-]*[a-z0-9_])?(\.[a-z0-9_]([a-z0-9_-]*[a-z0-9_])?)*$`)

// cleanHost returns an IP address, or a name in lower-case ASCII.
func cleanHost(s string) (string, bool) {
	if addr, err := netip.ParseAddr(s); err == nil {
		return addr.String(), true
	}
	s = strings.ToLower(strings.TrimSuffix(s, "."))
	if !hostName.MatchString(s) {
		s, _ = idna.Lookup.ToASCII(s)
	}
	// All digits and dots, yet no address: 192.168.1.300.
	return s, hostName.MatchString(s) && len(s) <= 253 && strings.Trim(s, "0123456789.") != ""
}

func validPort(s string) bool {
	_, err := strconv.ParseUint(s, 10, 16)
	return err == nil
}

// parseListen takes host:port, also as a URL; a bare port means loopback.
func parseListen(s string) (string, error) {
	if validPort(s) {
		return "127.0.0.1:" + s, nil
	}
	host, port, err := net.SplitHostPort(strings.TrimSuffix(strings.TrimPrefix(s, "http://"), "/"))
	clean, ok := cleanHost(host)
	if err != nil || !validPort(port) || !ok && host != "" {
		return "", fmt.Errorf("%s is not an address and a port; write it like %q", quote(s), DefaultListen)
	}
	return net.JoinHostPort(clean, port), nil
}

func isLoopback(listen string) bool {
	host, _, _ := net.SplitHostPort(listen)
	addr, _ := netip.ParseAddr(host)
	return host == "localhost" || addr.IsLoopback()
}

func parseFrontListen(s string) (string, error) {
	listen, err := parseListen(s)
	if err == nil && !isLoopback(listen) {
		return "", errors.New("a front serves only this device; use a loopback address, like \"127.0.0.1:8080\"")
	}
	return listen, err
}

// parseOwnAddress takes an address, or one with the length of its network.
func parseOwnAddress(s string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(s); err == nil {
		addr = addr.Unmap()
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(s)
	if err != nil {
		return prefix, fmt.Errorf("%s is not an IP address or a network; write it like \"192.168.1.20\" or \"192.168.1.0/24\"", quote(s))
	}
	return prefix, nil
}

func parseNetwork(s string) (netip.Prefix, error) {
	prefix, err := parseOwnAddress(s)
	return prefix.Masked(), err
}

func parseResolver(s string) (netip.AddrPort, error) {
	if addr, err := netip.ParseAddr(s); err == nil {
		return netip.AddrPortFrom(addr, 53), nil
	}
	addr, err := netip.ParseAddrPort(s)
	if err != nil {
		return addr, fmt.Errorf("%s is not an IP address; write it like \"192.168.1.1\" or \"192.168.1.1:53\"", quote(s))
	}
	return addr, nil
}

// parsePeer takes a host, with a port or without.
func parsePeer(s string) (string, error) {
	if host, ok := cleanHost(strings.Trim(s, "[]")); ok {
		return host, nil
	}
	host, port, err := net.SplitHostPort(s)
	host, ok := cleanHost(host)
	if err != nil || !ok || !validPort(port) || port == "0" {
		return "", fmt.Errorf("%s is not a peer's address; write it like \"192.168.1.20\", or with its peer.port after a colon", quote(s))
	}
	return net.JoinHostPort(host, port), nil
}

// parseHostName takes a name or *.name, also when pasted as a site's address.
func parseHostName(s string) (string, error) {
	name, wildcard := strings.CutPrefix(strings.TrimSuffix(strings.TrimPrefix(s, "https://"), "/"), "*.")
	name, ok := cleanHost(strings.Trim(name, "[]"))
	switch {
	case !ok:
		return "", fmt.Errorf("%s is not a host name; write it like \"guide.example\" or \"*.guide.example\", with no port or path", quote(s))
	case wildcard:
		name = "*." + name
	}
	return name, ca.CheckHost(name)
}

var anyScheme = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*://`)

func parseURL(s string) (*url.URL, error) {
	if !anyScheme.MatchString(s) {
		// The two schemes are two caches, so a guess would fill the wrong one.
		return nil, fmt.Errorf("%s is not a whole URL; start it with http:// or https://", quote(s))
	}
	u, err := url.Parse(s) // its error quotes the URL, password and all
	if err != nil {
		return nil, fmt.Errorf("%s is not a URL; write it like \"https://guide.example/\", with %% as %%25, and in a password / as %%2F and # as %%23", quote(s))
	}
	if u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("%s URLs are not supported; use http:// or https://", quote(u.Scheme))
	}
	host, ok := cleanHost(u.Hostname())
	if !ok || u.Port() != "" && !validPort(u.Port()) {
		return nil, fmt.Errorf("%s has no valid host and port; write it like \"https://guide.example/\"", quote(s))
	}
	if port := u.Port(); strings.Contains(host, ":") || port != "" {
		host = strings.TrimSuffix(net.JoinHostPort(host, port), ":")
	}
	u.Host = host
	return u, nil
}

// ParseSite checks the URL of a site or a page as a person typed it, and
// returns it with its host in ASCII and without its fragment.
func ParseSite(s string) (string, error) {
	u, err := parseURL(norm.NFC.String(textfile.Trim(s))) // macOS often writes é as two characters
	if err != nil {
		return "", err
	}
	if u.User != nil {
		return "", errors.New("the URL has a user name or password, and what needs one is never cached; remove it")
	}
	if u.Path == "" {
		u.Path = "/"
	}
	u.Fragment, u.RawFragment = "", ""
	return u.String(), nil
}

var siteSeparator = regexp.MustCompile(`(?i),\s*(https?://)`)

// parseSites splits only where the next URL starts, since one may hold commas.
func parseSites(v value) ([]string, error) {
	if v.Kind == tomltree.Scalar {
		for site := range strings.SplitSeq(siteSeparator.ReplaceAllString(v.Text, "\n$1"), "\n") {
			v.Items = append(v.Items, value{Text: site, Line: v.Line})
		}
		v.Kind = tomltree.List
	}
	return listOf(text(ParseSite))(v)
}

func parseOrigin(s string) (*url.URL, error) {
	u, err := parseURL(s)
	if err != nil {
		return nil, err
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, fmt.Errorf("a front maps a whole site; use \"%s://%s\"", u.Scheme, u.Host)
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host}, nil
}

func parseParent(s string) (*url.URL, error) {
	if !anyScheme.MatchString(s) {
		s = "http://" + s
	}
	u, err := parseURL(s)
	if err != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		// Not quoted: a password with a slash in it is the usual cause.
		return nil, errors.New("not a proxy's address; write it like \"http://user:password@proxy.example:3128\", and in the password / as %2F, # as %23, ? as %3F and % as %25")
	}
	return &url.URL{Scheme: u.Scheme, User: u.User, Host: u.Host}, nil
}

var (
	patternScheme = regexp.MustCompile(`(?i)^(?:https?|http\*|\*)://`)
	fileType      = regexp.MustCompile(`(?i)^\*\.(?:html?|css|js|json|jpe?g|png|gif|svg|webp|pdf|mp[34]|webm|woff2?)$`)
)

func parsePattern(s string) (string, error) {
	rest := patternScheme.ReplaceAllString(s, "")
	host, _, _ := strings.Cut(rest, "/")
	if host == "" || anyScheme.MatchString(rest) || strings.ContainsAny(host, `^$\?() `) {
		return "", fmt.Errorf("%s can match no URL; write a host and a path in which * stands for any text, like \"guide.example/tour/*\"", quote(s))
	}
	if fileType.MatchString(rest) {
		return "", fmt.Errorf("%s would be taken for a host; for such files on any host, write \"*/%s\"", quote(s), rest)
	}
	return parseWord(s)
}
