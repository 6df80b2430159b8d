package sim

import (
	"bytes"
	"encoding/xml"
	"strings"
	"testing"
)

func TestIntervalsAreStudents(t *testing.T) {
	r := average([]Result{{MeanDelay: 10}, {MeanDelay: 20}, {MeanDelay: 30}})
	near(t, "mean", r.MeanDelay, 20, 1e-9)
	near(t, "half width", r.Intervals["mean_delay_ms"], 24.84, 0.01)
	near(t, "t with 10 degrees", student(10), 2.228, 0.001)
	near(t, "t with 30 degrees", student(30), 2.042, 0.001)
}

func TestTableAndPlotsShowEachRow(t *testing.T) {
	row := func(sweep, scheme string, delay float64) Result {
		return Result{Sweep: sweep, Scheme: scheme, MeanDelay: delay, Intervals: map[string]float64{"mean_delay_ms": 1.5}}
	}
	for _, r := range []*Report{
		{Scenario: "<a&b>.toml", Runs: 2, Results: []Result{row("", "ladder", 12.3), row("", "clir", 700)}},
		{Scenario: "dpip", Runs: 2, Swept: "devices.count", Results: []Result{
			row("<5", "ladder", 12.3), row("<5", "clir", 700), row("9", "ladder", 20), row("9", "clir", 20),
		}},
	} {
		if table := r.Table(); !strings.Contains(table, "12.3 ±1.5") || strings.Count(table, "\n") != 3+len(r.Results) {
			t.Errorf("table:\n%s", table)
		}
		svg, err := r.SVG(DefaultPanels())
		if err != nil {
			t.Fatal(err)
		}
		if err := xml.Unmarshal(svg, new(struct{})); err != nil || !bytes.Contains(svg, []byte(">clir<")) || bytes.Contains(svg, []byte("NaN")) {
			t.Errorf("%v in:\n%s", err, svg)
		}
	}
}
