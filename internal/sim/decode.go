package sim

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"hopcache/energymodel"
	"hopcache/internal/config"
	"hopcache/internal/textfile"
	"hopcache/internal/tomltree"
)

// decoder fills a Scenario from a TOML tree, by the names and tags of its fields.
type decoder struct {
	place    func(line int) string
	given    map[string]string // where each setting was set; items of a list are numbered
	problems []error
}

func (d *decoder) report(v tomltree.Value, err error) {
	if placed, ok := errors.AsType[*tomltree.LineError](err); ok {
		v.Line = placed.Line
	}
	d.problems = append(d.problems, fmt.Errorf("%s: %w", d.place(v.Line), err))
}

// settingName turns WarmUp into warm_up, and VaryTTL into vary_ttl.
func settingName(field string) string {
	var b strings.Builder
	for i, r := range field {
		if i > 0 && unicode.IsUpper(r) && unicode.IsLower(rune(field[i-1])) {
			b.WriteByte('_')
		}
		b.WriteRune(unicode.ToLower(r))
	}
	return b.String()
}

func (d *decoder) table(into reflect.Value, path string, fields []tomltree.Field) {
	seen, failed := map[string]int{}, ""
	for _, f := range fields {
		problems := len(d.problems)
		switch {
		case failed != "" && strings.HasPrefix(f.Name, failed): // its header was the cause
		case seen[f.Name] != 0 && f.Kind != tomltree.Table:
			d.report(f.Value, fmt.Errorf("%s is already set on line %d; remove one of the two", f.Name, seen[f.Name]))
		default:
			seen[f.Name] = f.Line
			d.set(into, path, f.Name, f.Value)
		}
		if len(d.problems) > problems && f.Kind == tomltree.Table {
			failed = f.Name + "."
		}
	}
}

// set gives a value to the field with the dotted name. A name that goes through
// a list of tables, such as objects.ttl, changes each of them.
func (d *decoder) set(into reflect.Value, path, name string, v tomltree.Value) {
	first, rest, nested := strings.Cut(name, ".")
	var names []string
	for field, target := range into.Fields() {
		if !field.IsExported() {
			continue
		}
		if names = append(names, settingName(field.Name)); names[len(names)-1] != first {
			continue
		}
		switch {
		case !nested:
			d.value(target, field.Tag, path+first, v)
		case isTable(field.Type):
			d.set(target, path+first+".", rest, v)
		case field.Type.Kind() == reflect.Slice && isTable(field.Type.Elem()) && target.Len() > 0:
			for i, problems := 0, len(d.problems); i < target.Len() && len(d.problems) == problems; i++ {
				d.set(target.Index(i), fmt.Sprint(path, first, ".", i, "."), rest, v)
			}
		default:
			d.report(v, fmt.Errorf("%s has no setting %q", shown(path+first), rest))
		}
		return
	}
	remedy := "the choices here are " + strings.Join(names, ", ")
	if near := tomltree.Nearest(first, names); near != "" {
		remedy = "did you mean " + near + "?"
	}
	d.report(v, fmt.Errorf("unknown setting %q; %s", shown(path)+first, remedy))
}

func isTable(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && t != reflect.TypeFor[energymodel.Cost]()
}

// shown drops the numbers of list items from a path.
func shown(path string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(path, "."), func(part string) bool {
		return part != "" && unicode.IsDigit(rune(part[0]))
	}), ".")
}

func (d *decoder) value(into reflect.Value, tag reflect.StructTag, path string, v tomltree.Value) {
	d.given[path] = d.place(v.Line)
	var err error
	switch kind := into.Kind(); {
	case isTable(into.Type()) && v.Kind == tomltree.Table:
		d.table(into, path+".", v.Fields)
	case isTable(into.Type()):
		err = fmt.Errorf("is a section; write its settings under [%s]", shown(path))
	case kind == reflect.Struct && len(v.Items) == 2:
		d.value(into.Field(0), `min:"-1e6"`, path, v.Items[0])
		d.value(into.Field(1), "", path, v.Items[1])
	case kind == reflect.Struct:
		err = errors.New("needs two costs in microjoules, [per byte, per frame], like [1.9, 454]")
	case kind == reflect.Slice && v.Kind == tomltree.List:
		into.Set(reflect.MakeSlice(into.Type(), len(v.Items), len(v.Items)))
		for i, item := range v.Items {
			d.value(into.Index(i), tag, fmt.Sprint(path, ".", i), item)
		}
	case kind == reflect.Slice && isTable(into.Type().Elem()):
		err = fmt.Errorf("is a list; start each item with [[%s]]", path)
	case kind == reflect.Slice:
		err = errors.New(`needs pairs of names, like [["a", "b"], ["b", "c"]]`)
	case v.Kind != tomltree.Scalar:
		err = errors.New("needs a single value")
	default:
		err = scalar(into, tag, v)
	}
	if err != nil {
		d.report(v, fmt.Errorf("%s: %w", shown(path), err))
	}
}

func scalar(into reflect.Value, tag reflect.StructTag, v tomltree.Value) error {
	text := textfile.Trim(v.Text)
	switch field := into.Addr().Interface().(type) {
	case *string:
		if choices := strings.Fields(tag.Get("oneof")); len(choices) > 0 {
			if text = strings.ToLower(text); !slices.Contains(choices, text) {
				return fmt.Errorf("%q is not one of %s", text, strings.Join(choices, ", "))
			}
		}
		if tag.Get("path") != "" && text != "" && !filepath.IsAbs(text) {
			text = filepath.Join(v.Dir, text)
		}
		*field = text
		return textfile.CheckEncoding(text)
	case *bool:
		var err error
		if *field, err = strconv.ParseBool(text); err != nil {
			return fmt.Errorf("%q is neither true nor false", text)
		}
		return nil
	case *time.Duration:
		d, err := config.ParseDuration(text)
		*field = d
		return inRange(d.Seconds(), err, tag, " seconds")
	case *Size:
		size, err := config.ParseSize(text)
		*field = Size(size)
		return inRange(float64(size), err, tag, " bytes")
	case *int:
		var err error
		if *field, err = strconv.Atoi(text); err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
		return inRange(float64(*field), nil, tag, "")
	}
	number, err := strconv.ParseFloat(text, 64)
	if err != nil || math.IsNaN(number) {
		return fmt.Errorf("%q is not a number; write it like 12.5, with no unit", text)
	}
	into.SetFloat(number)
	return inRange(number, nil, tag, "")
}

// inRange checks a number that was parsed, or failed to be, against its tag.
func inRange(n float64, err error, tag reflect.StructTag, unit string) error {
	if err != nil {
		return err
	}
	least, _ := strconv.ParseFloat(tag.Get("min"), 64)
	most, err := strconv.ParseFloat(tag.Get("max"), 64)
	if err != nil {
		most = 1e12
		if unit == " seconds" {
			most = 1e8 // sums of a few such times still fit a time.Duration
		}
	}
	if n < least || n > most {
		plain := func(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) }
		return fmt.Errorf("must be from %s to %s%s", plain(least), plain(most), unit)
	}
	return nil
}
