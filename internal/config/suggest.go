package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// unknown explains a name that is no setting, with the likeliest one meant.
func unknown(settings []setting, within string, f field) error {
	var names, sections []string
	for _, s := range settings {
		names = append(names, s.name)
		if section, _, ok := strings.Cut(s.name, "."); ok && !slices.Contains(sections, section) {
			sections = append(sections, section)
		}
	}
	if within != "" {
		if best := nearest(f.name, names); best != "" {
			return fmt.Errorf("unknown setting %s; did you mean %s?", quote(f.name), best)
		}
		return fmt.Errorf("unknown setting %s; [[%s]] takes %s, and other settings belong above it or under their own [section]",
			quote(f.name), within, strings.Join(names, ", "))
	}
	if slices.Contains(sections, f.name) {
		return fmt.Errorf("%s is a section; write [%s] once, in single brackets, with its settings below it", f.name, f.name)
	}
	if f.kind == table && !strings.Contains(f.name, ".") {
		if best := nearest(f.name, sections); best != "" {
			return fmt.Errorf("unknown section %s; did you mean [%s]?", quote(f.name), best)
		}
		return fmt.Errorf("unknown section %s; the sections are %s", quote(f.name), strings.Join(sections, ", "))
	}
	return fmt.Errorf("unknown setting %s; %s", quote(f.name), suggestSetting(f, names))
}

func suggestSetting(f field, names []string) string {
	section, key, ok := strings.Cut(f.name, ".")
	if !ok {
		section, key = "", f.name
	}
	var siblings, keys []string
	for _, name := range names {
		s, k, _ := strings.Cut(name, ".")
		keys = append(keys, k)
		if s == section {
			siblings = append(siblings, k)
		}
	}
	if best := nearest(key, siblings); best != "" && !slices.Contains(keys, key) {
		return "did you mean " + section + "." + best + "?"
	}
	if best := nearest(key, keys); best != "" {
		name := names[slices.Index(keys, best)]
		if f.line == 0 {
			return "did you mean " + name + "?"
		}
		return fmt.Sprintf("did you mean %s? It goes under [%s]", name, strings.TrimSuffix(name, "."+best))
	}
	if len(siblings) > 0 {
		return fmt.Sprintf("[%s] has %s", section, strings.Join(siblings, ", "))
	}
	return "config.example.toml lists them all"
}

// nearest returns the candidate that word is most likely a slip for, or "".
func nearest(word string, candidates []string) string {
	word = strings.ReplaceAll(strings.ToLower(word), "-", "_")
	if len(word) > 64 {
		return ""
	}
	best, bestDistance := "", 1+max(1, len(word)/3)
	for _, c := range candidates {
		if d := editDistance(word, c); d < bestDistance {
			best, bestDistance = c, d
		}
	}
	if best != "" {
		return best
	}
	// "key" for "group_key", "size" for "max_size".
	for _, c := range candidates {
		if slices.Contains(strings.Split(c, "_"), word) {
			return c
		}
	}
	return ""
}

// editDistance counts insertions, deletions, changes and swaps of neighbours.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			change := 1
			if a[i-1] == b[j-1] {
				change = 0
			}
			d[i][j] = min(d[i-1][j]+1, d[i][j-1]+1, d[i-1][j-1]+change)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}

// quote shows what the user wrote, unless it could be a secret in the wrong
// place: a URL with a password, or anything as long as a key.
func quote(s string) string {
	if strings.Contains(s, "@") || len(s) > 40 {
		return "(value not shown)"
	}
	return strconv.Quote(s)
}
