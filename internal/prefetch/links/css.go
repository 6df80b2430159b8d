package links

import (
	"bytes"
	"regexp"
	"strconv"
	"strings"

	"github.com/tdewolff/parse/v2"
	"github.com/tdewolff/parse/v2/css"
)

func (c *collector) css(text []byte) {
	lexer := css.NewLexer(parse.NewInputBytes(bytes.Clone(text)))
	var (
		rule     string // the at-rule whose prelude this is
		first    bool   // nothing has followed its keyword yet
		depth    int    // of parentheses
		imageSet int    // the depth inside image-set(), where a string is a URL
	)
	for {
		kind, data := lexer.Next()
		switch kind {
		case css.ErrorToken:
			return
		case css.WhitespaceToken, css.CommentToken:
			continue
		case css.AtKeywordToken:
			rule, first = strings.ToLower(string(data)), true
			continue
		case css.SemicolonToken, css.LeftBraceToken, css.RightBraceToken:
			rule, depth, imageSet = "", 0, 0
		case css.FunctionToken, css.LeftParenthesisToken:
			if depth++; bytes.HasSuffix(bytes.ToLower(data), []byte("image-set(")) {
				imageSet = depth
			}
		case css.RightParenthesisToken:
			if depth--; depth < imageSet {
				imageSet = 0
			}
		case css.URLToken:
			if _, inner, _ := strings.Cut(string(data), "("); rule != "@namespace" && rule != "@supports" {
				c.add(unquoteCSS(strings.TrimSuffix(inner, ")")), Asset)
			}
		case css.StringToken:
			if rule == "@import" && first || imageSet > 0 && depth == imageSet {
				c.add(unquoteCSS(string(data)), Asset)
			}
		default:
		}
		first = false
	}
}

var cssEscape = regexp.MustCompile(`(?s)\\(?:[0-9a-fA-F]{1,6}\s?|.)`)

func unquoteCSS(s string) string {
	if s = strings.TrimSpace(s); s != "" && (s[0] == '"' || s[0] == '\'') {
		s = strings.TrimSuffix(s[1:], s[:1])
	}
	if len(s) > maxURL {
		return "" // a data: URL, and not worth unescaping
	}
	return cssEscape.ReplaceAllStringFunc(s, func(escaped string) string {
		if n, err := strconv.ParseInt(strings.TrimSpace(escaped[1:]), 16, 32); err == nil {
			return string(rune(n))
		}
		return escaped[1:]
	})
}
