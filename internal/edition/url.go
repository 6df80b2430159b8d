package edition

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"hopcache/internal/web"

	"golang.org/x/net/idna"
)

// maxURL is the longest URL in an index, and is the proxy's limit too.
const maxURL = 16 << 10

// NormalURL returns the one spelling under which an index holds a URL, however
// a browser, an archive or a file's name spelt it.
func NormalURL(raw string) (string, error) {
	address, _, _ := strings.Cut(raw, "#")
	origin, rest := web.Cut(address)
	u, err := url.Parse(origin)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return "", fmt.Errorf("%.200q is not an http or https address", raw)
	}
	host, port := strings.ToLower(u.Hostname()), u.Port()
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	} else if strings.ContainsFunc(host, func(r rune) bool { return r > '~' }) {
		if host, err = idna.Lookup.ToASCII(host); err != nil {
			return "", fmt.Errorf("%.200q has no valid host name", raw)
		}
	}
	if port != "" && u.Scheme+port != "http80" && u.Scheme+port != "https443" {
		host += ":" + port
	}
	if !strings.HasPrefix(rest, "/") {
		rest = "/" + rest
	}
	normal := u.Scheme + "://" + host + respell(rest)
	if len(normal) > maxURL {
		return "", fmt.Errorf("%.200q… is longer than %d bytes", raw, maxURL)
	}
	return normal, nil
}

// plainByte marks the bytes that stand for themselves in a path.
var plainByte = func() (plain [256]bool) {
	for _, c := range []byte("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._~!$&()*+,;=:@") {
		plain[c] = true
	}
	return plain
}()

// respell gives each byte of a path and query one spelling. An escape that
// hides a delimiter stays an escape. The usual URL is returned as it is.
func respell(s string) string {
	i := 0
	for i < len(s) && (plainByte[s[i]] || s[i] == '/' || s[i] == '?') {
		i++
	}
	if i == len(s) {
		return s
	}
	b, inQuery := []byte(s[:i]), strings.Contains(s[:i], "?")
	for ; i < len(s); i++ {
		c, escaped := s[i], false
		if c == '%' && i+2 < len(s) {
			if n, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil {
				c, escaped, i = byte(n), true, i+2
			}
		}
		delimits := c == '/' || c == '?' || inQuery && (c == '&' || c == '=' || c == '+' || c == ';')
		if delimits && !escaped || !delimits && plainByte[c] {
			b, inQuery = append(b, c), inQuery || c == '?'
		} else {
			b = fmt.Appendf(b, "%%%02X", c)
		}
	}
	return string(b)
}

// directoryOf returns a normal URL up to the last slash of its path.
func directoryOf(address string) string {
	path := withoutQuery(address)
	return path[:strings.LastIndex(path, "/")+1]
}

func withoutQuery(address string) string {
	path, _, _ := strings.Cut(address, "?")
	return path
}
