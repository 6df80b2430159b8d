package main

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestScoreFollowsDependenciesAndLeavesOutOtherKinds(t *testing.T) {
	tests := []test{
		{ID: "passes"},
		{ID: "fails", Kind: "required"},
		{ID: "missing"},
		{ID: "check", Kind: "check"},
		{ID: "child", Kind: "optimal", DependsOn: []string{"check"}},
		{ID: "grandchild", DependsOn: []string{"passes", "child"}},
		{ID: "browser", BrowserOnly: true},
	}
	var results map[string]json.RawMessage
	if err := json.Unmarshal([]byte(`{"passes": true, "fails": ["Assertion", "came from cache"],
		"check": ["Setup", "no"], "child": true, "grandchild": true, "browser": true}`), &results); err != nil {
		t.Fatal(err)
	}
	var report strings.Builder
	if passed, total := score(tests, results, "required", &report); passed != 1 || total != 4 {
		t.Errorf("scored %d/%d, want 1/4", passed, total)
	}
	for _, want := range []string{"Assertion: came from cache", "no result", "depends on child: depends on check: Setup: no"} {
		if !strings.Contains(report.String(), want) {
			t.Errorf("the report lacks %q:\n%s", want, &report)
		}
	}
}
