// Package links finds the URLs that a document needs or leads to, written as a
// browser would request them, so that both name the same cached object.
package links

import (
	"bytes"
	"fmt"
	"net/url"
	"path"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
	"golang.org/x/text/encoding"
)

// Kind is what a link is to the document that has it.
type Kind int

// The kinds of link.
const (
	Page    Kind = iota // somewhere that a reader may go next
	Asset               // needed to show the document
	Frame               // a page that is shown inside the document
	Sitemap             // a list of pages
)

// Link is an absolute http or https URL without a fragment.
type Link struct {
	URL  *url.URL
	Kind Kind
}

// Format is a kind of document that has links.
type Format int

// The formats. None is everything else, such as an image.
const (
	None Format = iota
	HTML
	SVG
	CSS
	Script
	Manifest
	Playlist
	SitemapFile
	Robots
)

// Limits on one document.
const (
	MaxDocument = 16 << 20
	// MaxSitemap is the sitemap protocol's own limit, after decompression.
	MaxSitemap = 50 << 20
	maxURL     = 8 << 10
)

var formatOfType = map[string]Format{
	"text/html": HTML, "application/xhtml+xml": HTML, "image/svg+xml": SVG, "text/css": CSS,
	"text/javascript": Script, "application/javascript": Script, "application/x-javascript": Script, "application/ecmascript": Script,
	"application/manifest+json":     Manifest,
	"application/vnd.apple.mpegurl": Playlist, "application/x-mpegurl": Playlist, "audio/mpegurl": Playlist, "audio/x-mpegurl": Playlist,
}

var formatOfExtension = map[string]Format{
	".html": HTML, ".htm": HTML, ".xhtml": HTML, ".svg": SVG, ".css": CSS, ".js": Script, ".mjs": Script,
	".webmanifest": Manifest, ".m3u8": Playlist,
}

// Detect tells a document's format from its Content-Type, and from its name
// where servers are known to be vague.
func Detect(u *url.URL, contentType string) Format {
	mediaType, _, _ := strings.Cut(strings.ToLower(contentType), ";")
	mediaType = strings.TrimSpace(mediaType)
	if format, ok := formatOfType[mediaType]; ok {
		return format
	}
	name := strings.ToLower(path.Base(u.Path))
	switch ext := path.Ext(strings.TrimSuffix(name, ".gz")); {
	case u.Path == "/robots.txt":
		return Robots
	case strings.Contains(name, "sitemap") && (ext == ".xml" || ext == ".txt"):
		return SitemapFile
	case strings.HasSuffix(name, "manifest.json"):
		return Manifest
	case mediaType == "" && ext == "":
		return HTML
	case mediaType == "", mediaType == "text/plain", mediaType == "application/octet-stream":
		return formatOfExtension[path.Ext(name)]
	}
	return None
}

// Extract returns the links of a document fetched from base, each once, in
// order. A malformed document gives the links that could be read.
func Extract(format Format, base *url.URL, contentType string, body []byte) (links []Link, err error) {
	// A fault in a library's lexer must not let any site's page end the node.
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("its links could not be read: %v", fault)
		}
	}()
	c := &collector{base: base, seen: map[seenKey]bool{}}
	switch format {
	case HTML, SVG:
		c.html(c.decodeHTML(body, contentType))
	case CSS:
		c.css(decodeCSS(body, contentType))
	case Script:
		c.script(decodeText(body, contentType))
	case Manifest:
		c.manifest(decodeText(body, ""))
	case Playlist:
		c.playlist(decodeText(body, ""))
	case SitemapFile:
		c.sitemap(body)
	case Robots:
		c.robots(decodeText(body, ""))
	case None:
	}
	return c.links, nil
}

type seenKey struct {
	url  string
	kind Kind
}

type collector struct {
	base *url.URL
	// query is the encoding of queries, where it is not UTF-8: browsers write
	// a link's query in the encoding of its page.
	query encoding.Encoding
	links []Link
	seen  map[seenKey]bool
	room  int // bytes of URLs collected
}

// maxCollected bounds a document of many short links under one long base.
const maxCollected = 32 << 20

func (c *collector) add(ref string, kind Kind) {
	ref = strings.TrimSpace(ref)
	if ref == "" || ref[0] == '#' || c.room > maxCollected {
		return
	}
	u := resolve(c.base, ref, c.query)
	if u == nil {
		return
	}
	if key := (seenKey{u.String(), kind}); !c.seen[key] {
		c.seen[key] = true
		c.room += len(key.url) + 200
		c.links = append(c.links, Link{u, kind})
	}
}

// Resolve returns ref relative to base as a browser would request it, or nil
// if it is nothing that a proxy could fetch.
func Resolve(base *url.URL, ref string) *url.URL { return resolve(base, ref, nil) }

var lineBreaks = strings.NewReplacer("\t", "", "\n", "", "\r", "")

// resolve follows the WHATWG URL standard where net/url would refuse or differ.
func resolve(base *url.URL, ref string, query encoding.Encoding) *url.URL {
	if len(ref) > maxURL {
		return nil
	}
	ref = lineBreaks.Replace(strings.TrimFunc(ref, func(r rune) bool { return r <= ' ' }))
	ref, _, _ = strings.Cut(ref, "#")
	ref, rawQuery, hasQuery := strings.Cut(ref, "?")
	ref = strings.ReplaceAll(ref, `\`, "/")
	if first, _, _ := strings.Cut(ref, "/"); strings.Contains(first, ":") && !isScheme(first) {
		ref = "./" + ref // 12:30.html
	}
	rel, err := url.Parse(escape(escapeStrayPercents(ref), " \"<>`{}"))
	if err != nil {
		return nil
	}
	if hasQuery {
		if query != nil {
			rawQuery = encodeQuery(rawQuery, query)
		}
		rel.RawQuery, rel.ForceQuery = escape(rawQuery, " \"#<>'"), rawQuery == ""
	}
	u := base.ResolveReference(rel)
	if u.Scheme != "http" && u.Scheme != "https" || u.User != nil || !normaliseHost(u) {
		return nil
	}
	if u.Path == "" {
		u.Path = "/"
	}
	if text := u.String(); len(text) > maxURL {
		return nil
	} else if _, err := url.Parse(text); err != nil {
		return nil
	}
	return u
}

// encodeQuery writes a character that the encoding lacks as browsers do: as an
// HTML reference, percent-encoded.
func encodeQuery(query string, to encoding.Encoding) string {
	var known strings.Builder
	encoder := to.NewEncoder()
	for _, r := range query {
		if _, err := encoder.String(string(r)); err != nil {
			fmt.Fprintf(&known, "%%26%%23%d%%3B", r)
		} else {
			known.WriteRune(r)
		}
	}
	if encoded, err := encoder.String(known.String()); err == nil {
		return encoded
	}
	return query
}

func isScheme(segment string) bool {
	scheme, _, _ := strings.Cut(strings.ToLower(segment), ":")
	return scheme != "" && scheme[0] >= 'a' && strings.Trim(scheme, "abcdefghijklmnopqrstuvwxyz0123456789+-.") == ""
}

func normaliseHost(u *url.URL) bool {
	host, port := strings.ToLower(u.Hostname()), u.Port()
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	} else if strings.ContainsFunc(host, func(r rune) bool { return r >= utf8.RuneSelf }) {
		var err error
		if host, err = idna.Lookup.ToASCII(host); err != nil {
			return false
		}
	}
	u.Host = host
	if port != "" && port != map[string]string{"http": "80", "https": "443"}[u.Scheme] {
		u.Host += ":" + port
	}
	return host != ""
}

// escape percent-encodes controls, bytes beyond ASCII and the bytes in also.
func escape(s, also string) string {
	var b bytes.Buffer
	for _, c := range []byte(s) {
		if c < ' ' || c > '~' || strings.IndexByte(also, c) >= 0 {
			fmt.Fprintf(&b, "%%%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// escapeStrayPercents mends 100%.png, which browsers accept and net/url does not.
func escapeStrayPercents(s string) string {
	parts := strings.Split(s, "%")
	for i := 1; i < len(parts); i++ {
		if p := parts[i]; len(p) < 2 || strings.Trim(p[:2], "0123456789abcdefABCDEF") != "" {
			parts[i] = "25" + p
		}
	}
	return strings.Join(parts, "%")
}
