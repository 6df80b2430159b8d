package links

import (
	"bytes"
	"mime"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/html/charset"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var (
	declaresCharset = regexp.MustCompile(`(?i)<meta[^>]+charset`)
	xmlEncoding     = regexp.MustCompile(`^<\?xml[^>]*encoding=["']([\w-]+)`)
	cssCharset      = regexp.MustCompile(`^@charset "([\w-]+)";`)
)

// decodeHTML returns a page as UTF-8, and notes the encoding of its queries.
func (c *collector) decodeHTML(body []byte, contentType string) []byte {
	enc, name, certain := charset.DetermineEncoding(body, contentType)
	if head := body[:min(len(body), 1024)]; !certain && !declaresCharset.Match(head) {
		if m := xmlEncoding.FindSubmatch(head); m != nil {
			return decodeAs(body, string(m[1]))
		}
		if utf8.Valid(body) {
			return body // the library guesses from the first kilobyte alone
		}
	}
	if !strings.HasPrefix(name, "utf-") {
		c.query, _ = htmlindex.Get(name) // enc would hide what it cannot encode
	}
	return decode(body, enc)
}

func decodeCSS(body []byte, contentType string) []byte {
	if m := cssCharset.FindSubmatch(body); m != nil && charsetOf(contentType) == "" {
		return decodeAs(body, string(m[1]))
	}
	return decodeText(body, contentType)
}

func decodeText(body []byte, contentType string) []byte {
	return decodeAs(body, charsetOf(contentType))
}

func charsetOf(contentType string) string {
	_, params, _ := mime.ParseMediaType(contentType)
	return params["charset"]
}

// decodeAs takes an unknown or empty label as UTF-8.
func decodeAs(body []byte, label string) []byte {
	enc, _ := charset.Lookup(label)
	if enc == nil {
		enc = unicode.UTF8
	}
	return decode(body, enc)
}

// decode lets a byte-order mark beat any label, as browsers do.
func decode(body []byte, enc encoding.Encoding) []byte {
	text, _, _ := transform.Bytes(unicode.BOMOverride(enc.NewDecoder()), body)
	return bytes.TrimPrefix(text, []byte("\uFEFF"))
}
