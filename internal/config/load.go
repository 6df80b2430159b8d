package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"hopcache/internal/textfile"
	"hopcache/internal/tomltree"
)

// KeyVariable is the environment variable that holds the group key.
const KeyVariable = "HOPCACHE_GROUP_KEY"

// maxProblems keeps a file that is no config at all from filling the screen.
const maxProblems = 10

// Sources are the places that settings come from, the weakest first.
type Sources struct {
	File     string // empty: the first of [DefaultFiles] that exists, if any
	GroupKey string // the value of [KeyVariable]
	Flags    []Flag
}

// Flag is a setting given on the command line.
type Flag struct {
	Name       string // the flag, for errors: "--set", "--listen"
	Assignment string // "section.key=value"
}

// Load reads and checks the settings. The error has a line for each problem,
// with its place and its remedy.
func Load(src Sources) (*Config, error) {
	l := &loader{Config: Default()}
	l.origins = map[string]string{}
	if l.File = src.File; l.File == "" {
		l.File = findFile()
	}
	if l.File != "" {
		text, err := textfile.Read(l.File)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%w; %s", err, cmp.Or(misnamed(l.File), "check its name"))
		} else if err != nil {
			return nil, err
		}
		l.readFile(text)
		l.emptyFile = textfile.Trim(text) == ""
	}
	if textfile.Trim(src.GroupKey) != "" {
		l.apply(field{Name: "peer.group_key", Value: value{Text: src.GroupKey}}, func(int) string { return KeyVariable })
	}
	for _, flag := range src.Flags {
		l.readFlag(flag)
	}
	if len(l.problems) == 0 {
		l.checkTogether()
	}
	if extra := len(l.problems) - maxProblems; extra > 0 {
		l.problems = append(l.problems[:maxProblems], fmt.Errorf("and %d more", extra))
	}
	if err := errors.Join(l.problems...); err != nil {
		return nil, err
	}
	return l.Config, nil
}

type loader struct {
	*Config
	problems []error
}

func (l *loader) readFile(text string) {
	place := func(line int) string { return fmt.Sprintf("%s:%d", l.File, line) }
	dir, _ := filepath.Abs(filepath.Dir(l.File))
	fields, err := tomltree.Parse(text, dir)
	if err != nil {
		l.report(place, err)
	}
	seen := map[string]int{}
	unknownSection := ""
	for i := 0; i < len(fields); i++ {
		f := fields[i]
		switch {
		case unknownSection != "" && strings.HasPrefix(f.Name, unknownSection):
			// The header has been reported, and is the cause.
		case f.Kind == tomltree.Table && isSection(l.settings(), f.Name):
			for _, sub := range f.Fields {
				fields = append(fields, field{Name: f.Name + "." + sub.Name, Value: sub.Value})
			}
		case seen[f.Name] != 0:
			l.report(place, f.At(fmt.Errorf("%s is already set on line %d; remove one of the two", f.Name, seen[f.Name])))
		default:
			seen[f.Name] = f.Line
			if !l.apply(f, place) && f.Kind == tomltree.Table {
				unknownSection = f.Name + "."
			}
		}
	}
}

func (l *loader) readFlag(flag Flag) {
	place := func(int) string { return flag.Name }
	name, text, ok := strings.Cut(flag.Assignment, "=")
	if !ok {
		l.report(place, errors.New("write it as section.key=value, like cache.max_size=2GiB"))
		return
	}
	v := value{Text: text}
	if flag.Name == "--set" {
		v = tomltree.ParseFlag(strings.TrimSpace(text))
	}
	l.apply(field{Name: strings.TrimSpace(name), Value: v}, place)
}

// apply sets one setting, and reports whether it could.
func (l *loader) apply(f field, place func(line int) string) bool {
	if err := assign(l.settings(), "", f); err != nil {
		l.report(place, err)
		return false
	}
	l.origins[f.Name] = place(f.Line)
	return true
}

func (l *loader) report(place func(line int) string, err error) {
	line := 0
	if placed, ok := errors.AsType[*tomltree.LineError](err); ok {
		line = placed.Line
	}
	l.problems = append(l.problems, fmt.Errorf("%s: %w", place(line), err))
}

// checkTogether finds settings that are valid alone but contradict each other.
func (l *loader) checkTogether() {
	fail := func(name, problem string) {
		l.problems = append(l.problems, l.Blame(name, errors.New(problem)))
	}
	switch h := l.HTTPS; {
	case h.CACert != "" && h.CAKey == "":
		fail("https.ca_cert", "needs https.ca_key, the file with its private key")
	case h.CAKey != "" && h.CACert == "":
		fail("https.ca_key", "needs https.ca_cert, the file with its certificate")
	}
	used := map[string]bool{l.Proxy.Listen: true}
	for _, front := range l.Proxy.Fronts {
		if used[front.Listen] && !strings.HasSuffix(front.Listen, ":0") {
			fail("proxy.fronts", front.Listen+" is used twice; give the proxy and each front a port of its own")
		}
		used[front.Listen] = true
	}
}

// Blame prefixes err with a setting's name and the place where it was given,
// for faults that only show once the setting is used.
func (c *Config) Blame(name string, err error) error {
	if !strings.HasPrefix(err.Error(), name) {
		err = fmt.Errorf("%s: %w", name, err)
	}
	if place := c.origins[name]; place != "" {
		err = fmt.Errorf("%s: %w", place, err)
	}
	return err
}

// Change is a setting that was given rather than left at its default.
type Change struct {
	Name, Value string // Value as it was understood, with secrets hidden
}

// Changes lists the settings that were given, in the example file's order.
func (c *Config) Changes() []Change {
	var changes []Change
	for _, s := range c.settings() {
		if c.Given(s.name) {
			changes = append(changes, Change{s.name, s.show()})
		}
	}
	return changes
}

// Given reports whether a setting was given rather than left at its default.
func (c *Config) Given(name string) bool { return c.origins[name] != "" }
