package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"hopcache/internal/textfile"
)

// The file is read as a syntax tree rather than into the struct, because a
// good error needs the line of every value, and flags must take the same path.

type kind int

const (
	scalar kind = iota
	list
	table
)

// A value is a setting's value before its type is known.
type value struct {
	kind   kind
	text   string  // of a scalar
	items  []value // of a list
	fields []field // of a table
	line   int     // 0 if it is not from a file
	dir    string  // what a relative path is relative to
}

// A field is a value under its dotted name.
type field struct {
	name string
	value
}

// lineError is a fault on one line of the file.
type lineError struct {
	line int
	err  error
}

func (e *lineError) Error() string { return e.err.Error() }

// at ties err to v's line, unless it already has a more exact one.
func (v value) at(err error) error {
	if _, placed := errors.AsType[*lineError](err); placed || err == nil {
		return err
	}
	return &lineError{v.line, err}
}

// typography undoes what word processors and web pages do to pasted text.
var typography = strings.NewReplacer("“", `"`, "”", `"`, "„", `"`, "‘", "'", "’", "'")

// maxRepairs bounds the work, since the file is parsed again after each one.
const maxRepairs = 1000

// parseDocument flattens a TOML document. A section's header gives an empty
// table, and the tables of a [[name]] are gathered into one list.
func parseDocument(text, dir string) ([]field, error) {
	lines := strings.Split(text, "\n")
	for repairs := 0; ; repairs++ {
		fields, err := parseStrictly(strings.Join(lines, "\n"), dir)
		if err == nil {
			return fields, nil
		}
		line := &lines[err.line-1]
		repaired := strings.Map(func(r rune) rune {
			if textfile.Blank(r) {
				return ' '
			}
			return r
		}, typography.Replace(*line))
		if repaired == *line || repairs == maxRepairs {
			return nil, &lineError{err.line, errors.New(explainSyntax(*line))}
		}
		*line = repaired
	}
}

type parser struct {
	unstable.Parser
	dir string
}

func parseStrictly(text, dir string) ([]field, *lineError) {
	p := &parser{dir: dir}
	p.Reset([]byte(text))
	var (
		fields []field
		prefix string
		into   = &fields
		lists  = map[string]int{}
	)
	for p.NextExpression() {
		node := p.Expression()
		name, line := p.name(node)
		switch node.Kind {
		case unstable.Table:
			fields = append(fields, field{name, value{kind: table, line: line}})
			prefix, into = name+".", &fields
		case unstable.ArrayTable:
			i, seen := lists[name]
			if !seen {
				i, lists[name] = len(fields), len(fields)
				fields = append(fields, field{name, value{kind: list, line: line}})
			}
			fields[i].items = append(fields[i].items, value{kind: table, line: line})
			prefix, into = "", &fields[i].items[len(fields[i].items)-1].fields
		default:
			*into = append(*into, field{prefix + name, p.value(node.Value(), line)})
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
	return nil, &lineError{1 + strings.Count(text[:offset], "\n"), p.Error()}
}

func (p *parser) name(node *unstable.Node) (name string, line int) {
	var parts []string
	for it := node.Key(); it.Next(); {
		parts = append(parts, string(it.Node().Data))
		line = p.Shape(it.Node().Raw).Start.Line
	}
	return strings.Join(parts, "."), line
}

func (p *parser) value(node *unstable.Node, line int) value {
	v := value{line: line, dir: p.dir}
	switch node.Kind {
	case unstable.Array:
		v.kind = list
		for it := node.Children(); it.Next(); {
			v.items = append(v.items, p.value(it.Node(), line))
		}
	case unstable.InlineTable:
		v.kind = table
		for it := node.Children(); it.Next(); {
			name, line := p.name(it.Node())
			v.fields = append(v.fields, field{name, p.value(it.Node().Value(), line)})
		}
	case unstable.Integer, unstable.Float:
		v.text = strings.ReplaceAll(string(node.Data), "_", "")
	default:
		v.text = string(node.Data)
	}
	if v.kind == scalar && node.Raw.Length > 0 {
		v.line = p.Shape(node.Raw).Start.Line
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
		return name + " has a backslash in double quotes; " + backslashRemedy
	case rest[0] == '[':
		return fmt.Sprintf(`cannot read the list; write it like %s = ["a", "b"]`, name)
	case rest[0] == '"' || rest[0] == '\'':
		return name + " needs one pair of matching quotes, with nothing after them but a # comment"
	case decimalComma.MatchString(rest):
		return name + " has a comma in its number; write decimals with a point, like 0.5, and no thousands separator"
	}
	return fmt.Sprintf(`cannot read the value; put it in quotes, like %s = "...", and check that any list above it ends with ]`, name)
}

const backslashRemedy = `use single quotes, like 'C:\hopcache'`

// parseFlagValue reads the value of --set: TOML if it is a list, a table or a
// quoted string, and plain text otherwise, such as [::1]:3128.
func parseFlagValue(text string) value {
	if strings.IndexAny(text, `[{"'`) == 0 {
		if fields, err := parseStrictly("v = "+text, ""); err == nil && len(fields) == 1 {
			return fields[0].value
		}
	}
	return value{text: text}
}
