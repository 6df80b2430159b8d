// Package tomltree reads TOML as a tree of untyped values that know their
// lines. Decoding into a struct would lose the lines that good errors need, and
// would give flags a second path. It forgives pasted typography, and explains
// syntax errors without quoting values, which may be secrets.
package tomltree

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"

	"hopcache/internal/textfile"
)

// Kind is the shape of a [Value].
type Kind int

// The shapes. A scalar is a string, a number, a boolean or a date.
const (
	Scalar Kind = iota
	List
	Table
)

// A Value is a setting's value before its type is known.
type Value struct {
	Kind   Kind
	Text   string  // of a scalar
	Items  []Value // of a list
	Fields []Field // of a table
	Line   int     // 0 if it is not from a file
	Dir    string  // what a relative path is relative to
}

// A Field is a value under its dotted name.
type Field struct {
	Name string
	Value
}

// LineError is a fault on one line of the file. Its message leaves the line
// out, for the caller to print beside the file's name.
type LineError struct {
	Line int
	Err  error
}

func (e *LineError) Error() string { return e.Err.Error() }

// At ties err to v's line, unless it is nil or already has a more exact one.
func (v Value) At(err error) error {
	if _, placed := errors.AsType[*LineError](err); placed || err == nil {
		return err
	}
	return &LineError{v.Line, err}
}

// typography undoes what word processors and web pages do to pasted text.
var typography = strings.NewReplacer("“", `"`, "”", `"`, "„", `"`, "‘", "'", "’", "'")

// maxRepairs bounds the work, since the file is parsed again after each one.
const maxRepairs = 1000

// Parse flattens a TOML document that lies in dir. A section's header gives an empty
// table, and the tables of a [[name]] are gathered into one list. An error
// is a *[LineError].
func Parse(text, dir string) ([]Field, error) {
	lines := strings.Split(text, "\n")
	for repairs := 0; ; repairs++ {
		fields, err := parseStrictly(strings.Join(lines, "\n"), dir)
		if err == nil {
			return fields, nil
		}
		line := &lines[err.Line-1]
		repaired := strings.Map(func(r rune) rune {
			if textfile.Blank(r) && !unicode.Is(unicode.Join_Control, r) {
				return ' '
			}
			return r
		}, typography.Replace(*line))
		if strings.HasPrefix(repaired, "```") {
			repaired = "" // copied from a manual along with the example
		}
		if repaired == *line || repairs == maxRepairs {
			return nil, &LineError{err.Line, errors.New(explainSyntax(*line))}
		}
		*line = repaired
	}
}

type parser struct {
	unstable.Parser
	dir string
}

func parseStrictly(text, dir string) ([]Field, *LineError) {
	p := &parser{dir: dir}
	p.Reset([]byte(text))
	var (
		fields []Field
		prefix string
		into   = &fields
		lists  = map[string]int{}
	)
	for p.NextExpression() {
		node := p.Expression()
		name, line := p.name(node)
		switch node.Kind {
		case unstable.Table:
			fields = append(fields, Field{name, Value{Kind: Table, Line: line}})
			prefix, into = name+".", &fields
		case unstable.ArrayTable:
			i, seen := lists[name]
			if !seen {
				i, lists[name] = len(fields), len(fields)
				fields = append(fields, Field{name, Value{Kind: List, Line: line}})
			}
			fields[i].Items = append(fields[i].Items, Value{Kind: Table, Line: line})
			prefix, into = "", &fields[i].Items[len(fields[i].Items)-1].Fields
		default:
			*into = append(*into, Field{prefix + name, p.value(node.Value(), line)})
		}
	}
	if p.Error() == nil {
		return fields, nil
	}
	offset := len(text)
	if syntax, ok := errors.AsType[*unstable.ParserError](p.Error()); ok {
		offset = cap(p.Data()) - cap(syntax.Highlight)
	}
	offset = max(0, min(offset, len(strings.TrimRight(text, "\n"))))
	return nil, &LineError{1 + strings.Count(text[:offset], "\n"), p.Error()}
}

func (p *parser) name(node *unstable.Node) (name string, line int) {
	var parts []string
	for it := node.Key(); it.Next(); {
		parts = append(parts, string(it.Node().Data))
		line = p.Shape(it.Node().Raw).Start.Line
	}
	return strings.Join(parts, "."), line
}

func (p *parser) value(node *unstable.Node, line int) Value {
	v := Value{Line: line, Dir: p.dir}
	switch node.Kind {
	case unstable.Array:
		v.Kind = List
		for it := node.Children(); it.Next(); {
			v.Items = append(v.Items, p.value(it.Node(), line))
		}
	case unstable.InlineTable:
		v.Kind = Table
		for it := node.Children(); it.Next(); {
			name, line := p.name(it.Node())
			v.Fields = append(v.Fields, Field{name, p.value(it.Node().Value(), line)})
		}
	case unstable.Integer, unstable.Float:
		v.Text = strings.ReplaceAll(string(node.Data), "_", "")
	default:
		v.Text = string(node.Data)
	}
	if v.Kind == Scalar && node.Raw.Length > 0 {
		v.Line = p.Shape(node.Raw).Start.Line
	}
	return v
}

var (
	assignment   = regexp.MustCompile(`^([a-z_.]{1,32})\s*=\s*(.*)$`)
	decimalComma = regexp.MustCompile(`^-?\d+,\d+\s*(#.*)?$`)
)

// explainSyntax says what is wrong with a line that is not TOML. It never
// quotes a value, nor passes on the parser's message, which may: any line
// could hold a key or a password.
func explainSyntax(line string) string {
	line = strings.TrimSpace(line)
	m := assignment.FindStringSubmatch(line)
	switch {
	case strings.HasPrefix(line, "["):
		return "cannot read this section header; write it like [cache], alone on its line, and check that any list above it ends with ]"
	case strings.HasPrefix(line, ";"), strings.HasPrefix(line, "//"):
		return "a comment must start with #"
	case m == nil && strings.IndexAny(line, `"'`) == 0:
		return `cannot read this item; put each in quotes, with commas between them, and end the list with ]`
	case m == nil:
		return `cannot read this line; write a setting as name = "value", and start a comment with #`
	}
	name, rest := m[1], m[2]
	switch {
	case rest == "" || rest[0] == '#':
		return name + " has no value; give one, or remove the line"
	case strings.Contains(rest, `"`) && strings.Contains(rest, `\`):
		return name + " has a backslash in double quotes; " + BackslashRemedy
	case rest[0] == '[':
		return fmt.Sprintf(`cannot read the list; write it like %s = ["a", "b"]`, name)
	case rest[0] == '"' || rest[0] == '\'':
		return name + " needs one pair of matching quotes, with nothing after them but a # comment"
	case decimalComma.MatchString(rest):
		return name + " has a comma in its number; write decimals with a point, like 0.5, and no thousands separator"
	}
	return fmt.Sprintf(`cannot read the value; put it in quotes, like %s = "...", and check that any list above it ends with ]`, name)
}

// BackslashRemedy says how to write a Windows path.
const BackslashRemedy = `use single quotes, like 'C:\hopcache'`

// ParseFlag reads the value of --set: TOML if it is a list, a table or a
// quoted string, and plain text otherwise, such as [::1]:3128.
func ParseFlag(text string) Value {
	if strings.IndexAny(text, `[{"'`) == 0 {
		if fields, err := parseStrictly("v = "+text, ""); err == nil && len(fields) == 1 {
			return fields[0].Value
		}
	}
	return Value{Text: text}
}
