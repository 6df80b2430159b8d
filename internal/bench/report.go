package main

import (
	"fmt"
	"slices"
	"strings"
)

var verdict = map[bool]string{true: "yes", false: "**no**"}

// A result is a line of the table.
type result struct {
	work   string
	format string    // of one value, with its unit
	ours   []float64 // one for each run
	rival  string    // empty if the target is for our value itself, not a ratio
	theirs []float64

	atLeast, atMost float64 // the target; zero for none
}

func (r result) cells() []string {
	value, targetFormat := median(r.ours), r.format
	var against, ratio, target, met string
	if r.rival != "" {
		value, targetFormat = value/median(r.theirs), "%g×"
		against, ratio = r.rival+": "+r.spread(r.theirs), fmt.Sprintf("%.2f×", value)
	}
	if r.atLeast > 0 {
		target, met = fmt.Sprintf("≥ "+targetFormat, r.atLeast), verdict[value >= r.atLeast]
	} else if r.atMost > 0 {
		target, met = fmt.Sprintf("≤ "+targetFormat, r.atMost), verdict[value <= r.atMost]
	}
	return []string{r.work, r.spread(r.ours), against, ratio, target, met}
}

// spread gives the median, and the range if there were several runs.
func (r result) spread(values []float64) string {
	text := fmt.Sprintf(r.format, median(values))
	if len(values) > 1 {
		number, _, _ := strings.Cut(r.format, " ")
		text += fmt.Sprintf(" ("+number+"–"+number+")", slices.Min(values), slices.Max(values))
	}
	return text
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// alternate runs the contestants in turn, each going first as often as the
// others, so that a drift in the machine's speed favours none.
func alternate(runs, contestants int, measure func(contestant int) float64) [][]float64 {
	values := make([][]float64, contestants)
	for run := range runs {
		for i := range contestants {
			c := (run + i) % contestants
			values[c] = append(values[c], measure(c))
		}
	}
	return values
}

func printHeader(cells ...string) {
	printRow(cells...)
	fmt.Println("|" + strings.Repeat("---|", len(cells)))
}

func printRow(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func mebibytes(n int64) []float64 { return []float64{float64(n) / (1 << 20)} }
