package links

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/tdewolff/parse/v2"
	"github.com/tdewolff/parse/v2/js"
)

// maxScriptErrors ends the reading of what is no script: the lexer goes over
// the whole text again for each error.
const maxScriptErrors = 20

type token struct {
	kind js.TokenType
	text []byte
}

// script finds the URLs that a module names literally. It uses the lexer, not
// the parser, so that syntax newer than the library costs nothing.
func (c *collector) script(text []byte) {
	input := parse.NewInputBytes(bytes.Clone(text))
	lexer := js.NewLexer(input)
	var recent [10]token // the newest last
	// The lexer panics if it is asked again after an error in the last byte.
	for failures := 0; failures < maxScriptErrors && input.Err() == nil; {
		kind, data := lexer.Next()
		if (kind == js.DivToken || kind == js.DivEqToken) && !endsValue(recent[len(recent)-1].kind) {
			kind, data = lexer.RegExp()
		}
		switch kind {
		case js.ErrorToken:
			failures++
		case js.WhitespaceToken, js.LineTerminatorToken, js.CommentToken, js.CommentLineTerminatorToken:
		default:
			copy(recent[:], recent[1:])
			recent[len(recent)-1] = token{kind, data}
			c.scriptLink(recent[:])
		}
	}
}

// endsValue reports whether a slash after this token divides, rather than
// starts a regular expression.
func endsValue(kind js.TokenType) bool {
	return js.IsIdentifier(kind) || js.IsNumeric(kind) || slices.Contains([]js.TokenType{
		js.StringToken, js.TemplateToken, js.TemplateEndToken, js.RegExpToken, js.PrivateIdentifierToken, js.ThisToken,
		js.CloseParenToken, js.CloseBracketToken, js.IncrToken, js.DecrToken,
	}, kind)
}

// Patterns of tokens, in which "" stands for the URL.
var (
	importPatterns = [][]string{{"from", ""}, {"import", ""}, {"import", "(", "", ")"}, {"import", "(", "", ","}}
	assetPattern   = []string{"new", "URL", "(", "", ",", "import", ".", "meta", ".", "url"}
)

func (c *collector) scriptLink(recent []token) {
	if ref, ok := match(recent, assetPattern); ok {
		c.add(ref, Asset)
	}
	for _, pattern := range importPatterns {
		// A bare name, such as "lit", is for an import map to resolve.
		if ref, ok := match(recent, pattern); ok && (strings.IndexAny(ref, "./") == 0 || strings.Contains(ref, "://")) {
			c.add(ref, Asset)
		}
	}
}

func match(recent []token, pattern []string) (ref string, ok bool) {
	for i, t := range recent[len(recent)-len(pattern):] {
		switch literal := t.kind == js.StringToken || t.kind == js.TemplateToken; {
		case pattern[i] == "" && literal && len(t.text) >= 2:
			ref = strings.ReplaceAll(string(t.text[1:len(t.text)-1]), `\/`, "/")
		case pattern[i] == "" || pattern[i] != string(t.text):
			return "", false
		}
	}
	if unescaped, err := strconv.Unquote(`"` + ref + `"`); err == nil {
		ref = unescaped
	}
	return ref, true
}
