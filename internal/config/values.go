package config

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"hopcache/internal/textfile"
	"hopcache/internal/tomltree"
)

// text adapts a parser of one piece of text. Whether it was quoted in the file
// makes no difference, so zone_radius = "2" and --set read the same way.
func text[T any](p func(string) (T, error)) parse[T] {
	return func(v value) (zero T, err error) {
		if v.Kind != tomltree.Scalar {
			return zero, errors.New("takes one value, not a list or a table; remove the brackets")
		}
		if err := textfile.CheckEncoding(v.Text); err != nil {
			return zero, err
		}
		return p(textfile.Trim(v.Text))
	}
}

// listOf reads a TOML list, or one string with commas between the items.
func listOf[T any](p parse[T]) parse[[]T] {
	return func(v value) ([]T, error) {
		switch v.Kind {
		case tomltree.Table:
			return nil, errors.New(`takes a list, like ["a", "b"]`)
		case tomltree.Scalar:
			for part := range strings.SplitSeq(v.Text, ",") {
				v.Items = append(v.Items, value{Text: part, Line: v.Line, Dir: v.Dir})
			}
		case tomltree.List:
		}
		var all []T
		for _, item := range v.Items {
			if empty(item) {
				continue
			}
			parsed, err := p(item)
			if err != nil {
				return nil, item.At(err)
			}
			all = append(all, parsed)
		}
		return all, nil
	}
}

func empty(v value) bool { return v.Kind == tomltree.Scalar && textfile.Trim(v.Text) == "" }

// orDefault lets "" stand for the default.
func orDefault[T any](def T, p parse[T]) parse[T] {
	return func(v value) (T, error) {
		if empty(v) {
			return def, nil
		}
		return p(v)
	}
}

// optional lets "" stand for no value.
func optional[T any](p parse[T]) parse[*T] {
	return orDefault(nil, func(v value) (*T, error) {
		parsed, err := p(v)
		return &parsed, err
	})
}

func oneOf(choices ...string) parse[string] {
	return text(func(s string) (string, error) {
		if lower := strings.ToLower(s); slices.Contains(choices, lower) {
			return lower, nil
		}
		if best := tomltree.Nearest(s, choices); best != "" {
			return "", fmt.Errorf("%s is not a choice; did you mean %q?", quote(s), best)
		}
		return "", fmt.Errorf("%s is not a choice; use one of %s", quote(s), strings.Join(choices, ", "))
	})
}

func integer(least, most int) parse[int] {
	return text(func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("%s will not do; use a whole number from %d to %d", quote(s), least, most)
		}
		return n, nil
	})
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%s will not do; use true or false", quote(s))
}

func parseNumber(s string) (float64, error) {
	n, err := strconv.ParseFloat(s, 64)
	if err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
		return 0, fmt.Errorf("%s is not a number; write it like 1.5", quote(s))
	}
	return n, nil
}

func parseShare(s string) (float64, error) {
	digits, percent := strings.CutSuffix(s, "%")
	n, err := parseNumber(textfile.Trim(digits))
	if percent {
		n /= 100
	}
	if err != nil || n < 0 || n > 1 {
		return 0, fmt.Errorf("%s will not do; use a number from 0 to 1, like 0.2 for 20%%", quote(s))
	}
	return n, nil
}

func parsePosition(v value) (*[2]float64, error) {
	n, err := listOf(text(parseNumber))(v)
	switch {
	case err == nil && len(n) == 0:
		return nil, nil
	case err != nil || len(n) != 2:
		return nil, errors.New("needs two distances in metres, [x, y], like [12.5, 40]")
	}
	return (*[2]float64)(n), nil
}

// ParseSize reads a number of bytes such as 512KiB, 32MiB or 2 GB.
func ParseSize(s string) (int64, error) {
	if strings.Contains(s, ",") {
		// 1,500 MB is a thousand times more in one country than in the next.
		return 0, fmt.Errorf("%s has a comma, which is ambiguous; write it like \"1.5GiB\" or \"1500MB\"", quote(s))
	}
	n, err := humanize.ParseBytes(strings.Join(strings.FieldsFunc(s, textfile.Blank), ""))
	if err != nil || n > 1<<60 {
		return 0, fmt.Errorf("%s is not a size; write it like \"512MiB\" or \"2 GB\"", quote(s))
	}
	return int64(n), nil
}

var (
	durationPart  = regexp.MustCompile(`^(\d+(?:\.\d+)?)([a-z]+)`)
	durationUnits = map[time.Duration][]string{
		time.Millisecond:   {"ms"},
		time.Second:        {"s", "sec", "secs", "second", "seconds"},
		time.Minute:        {"m", "min", "mins", "minute", "minutes"},
		time.Hour:          {"h", "hr", "hrs", "hour", "hours"},
		24 * time.Hour:     {"d", "day", "days"},
		7 * 24 * time.Hour: {"w", "week", "weeks"},
	}
)

// ParseDuration is wider than [time.ParseDuration]: lifetimes are in days.
func ParseDuration(s string) (time.Duration, error) {
	rest := strings.ToLower(strings.Join(strings.FieldsFunc(s, textfile.Blank), ""))
	if rest == "0" {
		return 0, nil
	}
	bad := fmt.Errorf("%s is not a length of time; give a number and a unit, like \"30m\", \"12h\" or \"7d\"", quote(s))
	var total float64
	for first := true; first || rest != ""; first = false {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil {
			return 0, bad
		}
		n, _ := strconv.ParseFloat(m[1], 64)
		known := false
		for unit, names := range durationUnits {
			if slices.Contains(names, m[2]) {
				total, known = total+n*float64(unit), true
			}
		}
		if !known {
			return 0, bad
		}
		rest = rest[len(m[0]):]
	}
	if total > float64(100*365*24*time.Hour) {
		return 0, fmt.Errorf("%s is too long; use at most 100 years", quote(s))
	}
	return time.Duration(total), nil
}

// maxName is what a peer message carries of a name.
const maxName = 63

func checkName(s string) error {
	// Persian words and many emoji are spelled with joiners.
	unfit := func(r rune) bool { return !unicode.IsGraphic(r) && !unicode.Is(unicode.Join_Control, r) }
	if s == "" || len(s) > maxName || strings.ContainsFunc(s, unfit) {
		return fmt.Errorf("use 1 to %d bytes of printable text, like \"room-3\"", maxName)
	}
	return nil
}

func parseName(s string) (string, error) {
	if s == "" {
		return defaultName(), nil
	}
	s = strings.Join(strings.Fields(s), " ")
	return s, checkName(s)
}

func parseWord(s string) (string, error) {
	if strings.ContainsFunc(s, unicode.IsControl) {
		return "", errors.New("has a control character; remove it")
	}
	return s, nil
}

func parsePassword(v value) (Secret, error) {
	return text(func(s string) (Secret, error) {
		_, err := parseWord(s)
		return Secret(s), err
	})(v)
}

// parsePath resolves ~, and takes a path in a file as relative to that file:
// a service's working directory is not where its operator stood.
func parsePath(v value) (string, error) {
	return text(func(s string) (string, error) {
		if strings.ContainsFunc(v.Text, unicode.IsControl) {
			// "C:\temp\new" is valid TOML, with a tab and a line break in it.
			return "", errors.New("has a backslash in double quotes; " + tomltree.BackslashRemedy)
		}
		if s == "~" || strings.HasPrefix(s, "~/") || strings.HasPrefix(s, `~\`) {
			home := homeDir()
			if home == "" {
				return "", errors.New("starts with ~, but this user has no home directory; give the whole path")
			}
			return filepath.Join(home, s[1:]), nil
		}
		if filepath.IsAbs(s) {
			return filepath.Clean(s), nil
		}
		return filepath.Abs(filepath.Join(v.Dir, s))
	})(v)
}
