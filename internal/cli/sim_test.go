package cli

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func runSim(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var out bytes.Buffer
	cmd := newSimCommand()
	cmd.SetOut(&out)
	cmd.SetErr(new(bytes.Buffer))
	cmd.SetArgs(args)
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

func TestSimPrintsTheSameJSONForASavedScenario(t *testing.T) {
	text, err := runSim(t, "--scenario", "clir", "--show")
	if err != nil {
		t.Fatal(err)
	}
	file, plot := filepath.Join(t.TempDir(), "site.toml"), filepath.Join(t.TempDir(), "site.svg")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	var reports [2]struct{ Results json.RawMessage }
	for i, scenario := range []string{"clir", file} {
		out, err := runSim(t, "--scenario", scenario, "--scheme", "adaptive, NC", "--seed", "4", "--runs", "2",
			"--set", "duration=100s", "--set", "warm_up=20s", "--json", "--plot", plot)
		if err != nil || json.Unmarshal([]byte(out), &reports[i]) != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	var rows []map[string]any
	if err := json.Unmarshal(reports[0].Results, &rows); err != nil || len(rows) != 2 || rows[1]["scheme"] != "nc" || !bytes.Equal(reports[0].Results, reports[1].Results) {
		t.Fatalf("%v: %s\n%s", err, reports[0].Results, reports[1].Results)
	}
	for name := range strings.FieldsSeq("served_ratio mean_delay_ms energy_per_served_mj local_hit_ratio remote_hit_ratio bytes_per_node messages_sent") {
		if value, _ := rows[0][name].(float64); value <= 0 {
			t.Errorf("%s = %v", name, rows[0][name])
		}
	}
	if svg, err := os.ReadFile(plot); err != nil || !bytes.HasPrefix(svg, []byte("<svg")) {
		t.Errorf("plot: %v", err)
	}
}

func TestSimRefusesBadFlagsBeforeRunning(t *testing.T) {
	for args, want := range map[string]string{
		"--scheme squid":        `unknown scheme "squid"; choose from adaptive`,
		"--runs 0":              "--runs must be from 1",
		"--plot a.png":          "ends in .svg",
		"--panels speed":        `unknown figure "speed"`,
		"--sweep devices.count": "write a sweep as",
		"--trace missing.csv":   "missing.csv: ",
	} {
		if _, err := runSim(t, strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: err = %v", args, err)
		}
	}
}
