package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
)

// test is the suite's description of a test. Its list leaves out the
// Surrogate-Control tests, which are for CDNs.
type test struct {
	ID          string
	Name        string
	Kind        string   // required when empty
	DependsOn   []string `json:"depends_on"`
	BrowserOnly bool     `json:"browser_only"`
}

// score counts the tests of one kind that a proxy can take, and prints those
// that fail. A test passes only if all that it depends on pass too.
func score(tests []test, results map[string]json.RawMessage, kind string, report io.Writer) (passed, total int) {
	byID := map[string]test{}
	for _, t := range tests {
		byID[t.ID] = t
	}
	var failure func(id string) string
	failure = func(id string) string {
		for _, dependency := range byID[id].DependsOn {
			if why := failure(dependency); why != "" {
				return "depends on " + dependency + ": " + why
			}
		}
		// A result is true, or the kind of error and its message.
		if string(results[id]) == "true" {
			return ""
		}
		var message []string
		if json.Unmarshal(results[id], &message) != nil || len(message) == 0 {
			return "no result"
		}
		return strings.Join(message, ": ")
	}
	for _, t := range tests {
		if t.BrowserOnly || cmp.Or(t.Kind, "required") != kind {
			continue
		}
		total++
		if why := failure(t.ID); why != "" {
			fmt.Fprintf(report, "%s %s: %s\n    %s\n", kind, t.ID, t.Name, why)
		} else {
			passed++
		}
	}
	return passed, total
}
