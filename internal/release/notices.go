package main

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var licencePattern = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice)([-_.].*)?$`)

// notices gathers hopcache's licence and those of everything linked into the
// chosen binaries, most of which must accompany a copy.
func (r *release) notices(chosen []target) ([]byte, error) {
	dirs := map[string]string{}
	for _, t := range chosen {
		list, err := r.command(t.env(), "go", "list", "-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}}\t{{.Dir}}{{end}}{{end}}", ".")
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(list) {
			if module, dir, ok := strings.Cut(strings.TrimSpace(line), "\t"); ok {
				dirs[module] = dir
			}
		}
	}
	var b bytes.Buffer
	if err := appendLicences(&b, "hopcache", r.root); err != nil {
		return nil, err
	}
	for _, module := range slices.Sorted(maps.Keys(dirs)) {
		if err := appendLicences(&b, module, dirs[module]); err != nil {
			return nil, err
		}
	}
	// Distributions move the toolchain's licence; golang.org/x has the same text.
	b.WriteString("==== The Go standard library ====\n\nUnder the same licence as golang.org/x/sys, above.\n")
	return b.Bytes(), nil
}

func appendLicences(b *bytes.Buffer, module, dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	before := b.Len()
	for _, e := range entries {
		if e.IsDir() || !licencePattern.MatchString(e.Name()) || strings.HasSuffix(e.Name(), ".go") {
			continue
		}
		text, err := os.ReadFile(filepath.Join(dir, e.Name())) //nolint:gosec // the module cache
		if err != nil {
			return err
		}
		fmt.Fprintf(b, "==== %s (%s) ====\n\n%s\n\n", module, e.Name(), bytes.TrimSpace(text))
	}
	if b.Len() == before {
		return fmt.Errorf("%s has no licence file in %s", module, dir)
	}
	return nil
}
