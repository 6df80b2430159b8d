package config

import (
	"fmt"
	"slices"
	"strings"

	"hopcache/internal/tomltree"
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
		if best := tomltree.Nearest(f.Name, names); best != "" {
			return fmt.Errorf("unknown setting %s; did you mean %s?", quote(f.Name), best)
		}
		return fmt.Errorf("unknown setting %s; [[%s]] takes %s, and other settings belong above it or under their own [section]",
			quote(f.Name), within, strings.Join(names, ", "))
	}
	if slices.Contains(sections, f.Name) {
		return fmt.Errorf("%s is a section; write [%s] once, in single brackets, with its settings below it", f.Name, f.Name)
	}
	if f.Kind == tomltree.Table && !strings.Contains(f.Name, ".") {
		if best := tomltree.Nearest(f.Name, sections); best != "" {
			return fmt.Errorf("unknown section %s; did you mean [%s]?", quote(f.Name), best)
		}
		return fmt.Errorf("unknown section %s; the sections are %s", quote(f.Name), strings.Join(sections, ", "))
	}
	return fmt.Errorf("unknown setting %s; %s", quote(f.Name), suggestSetting(f, names))
}

func suggestSetting(f field, names []string) string {
	section, key, ok := strings.Cut(f.Name, ".")
	if !ok {
		section, key = "", f.Name
	}
	var siblings, keys []string
	for _, name := range names {
		s, k, _ := strings.Cut(name, ".")
		keys = append(keys, k)
		if s == section {
			siblings = append(siblings, k)
		}
	}
	if best := tomltree.Nearest(key, siblings); best != "" && !slices.Contains(keys, key) {
		return "did you mean " + section + "." + best + "?"
	}
	if best := tomltree.Nearest(key, keys); best != "" {
		name := names[slices.Index(keys, best)]
		if f.Line == 0 {
			return "did you mean " + name + "?"
		}
		return fmt.Sprintf("did you mean %s? It goes under [%s]", name, strings.TrimSuffix(name, "."+best))
	}
	if len(siblings) > 0 {
		return fmt.Sprintf("[%s] has %s", section, strings.Join(siblings, ", "))
	}
	return "config.example.toml lists them all"
}

// quote shows what the user wrote, unless it could be a secret in the wrong
// place: a URL with a password, or anything else as long as a key.
func quote(s string) string {
	if strings.Contains(s, "@") || len(s) > 40 && !anyScheme.MatchString(s) {
		return "(value not shown)"
	}
	return fmt.Sprintf("%.100q", s)
}
