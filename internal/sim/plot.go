package sim

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
	"strings"
)

// The SVG is written by hand. A plotting library would bring its fonts into the
// daemon, which is the same binary.

// DefaultPanels returns the figures that a plot shows unless told otherwise.
func DefaultPanels() []string {
	return []string{"served_ratio", "mean_delay_ms", "energy_per_served_mj", "remote_hit_ratio"}
}

// CheckPanels reports a name that is no figure of a Result.
func CheckPanels(panels []string) error {
	for _, name := range panels {
		if _, err := findFigure(name); err != nil {
			return err
		}
	}
	return nil
}

const (
	panelWidth = 420.0
	lineHeight = 18.0
	ink        = "#333"
	faint      = "#ddd"
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart, less its yellow.
var palette = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000"}

type canvas struct{ strings.Builder }

func (c *canvas) text(x, y float64, anchor, s string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y+4, anchor, html.EscapeString(s))
}

func (c *canvas) line(x1, y1, x2, y2 float64, stroke string) {
	fmt.Fprintf(c, `<path d="M%.1f %.1fL%.1f %.1f" stroke="%s"/>`+"\n", x1, y1, x2, y2, stroke)
}

// series draws the nth scheme's line through points, with a dot on each.
func (c *canvas) series(n int, points []point) {
	colour, dashes := palette[n%len(palette)], []string{"none", "6 3", "2 3"}[n/len(palette)%3]
	var path strings.Builder
	for _, p := range points {
		fmt.Fprintf(&path, "%.1f,%.1f ", p.x, p.y)
		fmt.Fprintf(c, `<circle cx="%.1f" cy="%.1f" r="2.5" fill="%s"/>`+"\n", p.x, p.y, colour)
	}
	fmt.Fprintf(c, `<polyline points="%s" fill="none" stroke="%s" stroke-width="1.8" stroke-dasharray="%s"/>`+"\n", path.String(), colour, dashes)
}

// SVG plots each figure in a panel: bars by scheme, or for a sweep a line for each scheme.
func (r *Report) SVG(panels []string) ([]byte, error) {
	var schemes []string
	for _, result := range r.Results {
		if !slices.Contains(schemes, result.Scheme) {
			schemes = append(schemes, result.Scheme)
		}
	}
	var c canvas
	across := min(len(panels), 2)
	width, top, height := panelWidth*float64(across), 36.0, 56+lineHeight*float64(len(schemes))
	if r.Swept != "" {
		perRow := 3 * across
		for i, scheme := range schemes {
			x, y := 20+float64(i%perRow)*132, top+8+float64(i/perRow)*lineHeight
			c.series(i, []point{{x, y}, {x + 28, y}})
			c.text(x+36, y, "start", scheme)
		}
		top, height = top+8+lineHeight*float64((len(schemes)-1)/perRow+1), 260
	}
	for i, name := range panels {
		f, err := findFigure(name)
		if err != nil {
			return nil, err
		}
		fmt.Fprintf(&c, `<g transform="translate(%g %g)">`+"\n", panelWidth*float64(i%across), top+height*float64(i/across))
		fmt.Fprintf(&c, `<text x="12" y="14" font-weight="bold">%s</text>`+"\n", f.label)
		if r.Swept == "" {
			r.bars(&c, f, height)
		} else {
			r.lines(&c, f, schemes, height)
		}
		c.WriteString("</g>\n")
	}
	height = top + height*float64((len(panels)+across-1)/across)
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]g" height="%[2]g" viewBox="0 0 %[1]g %[2]g" font-family="sans-serif" font-size="12" fill="%[3]s">
<title>%[4]s</title>
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="12" y="20">%[4]s</text>
%[5]s</svg>
`, width, height, ink, html.EscapeString(r.Caption()), c.String()), nil
}

func (r *Report) bars(c *canvas, f figure, height float64) {
	const left, right, top = 100, panelWidth - 56, 24
	a := r.axis(f, left, right, false)
	for _, tick := range a.ticks {
		c.line(a.place(tick), top, a.place(tick), height-32, faint)
		c.text(a.place(tick), height-22, "middle", short(tick))
	}
	for i := range r.Results {
		result := &r.Results[i]
		value, half, y := *f.of(result), result.Intervals[f.name], top+lineHeight*(float64(i)+0.5)
		c.text(left-6, y, "end", result.Scheme)
		fmt.Fprintf(c, `<rect x="%d" y="%.1f" width="%.1f" height="12" fill="%s"/>`+"\n", left, y-6, a.place(value)-left, palette[5])
		c.line(a.place(value-half), y, a.place(value+half), y, ink)
		c.text(a.place(value+half)+5, y, "start", short(value))
	}
}

// lines spaces the values of the sweep evenly, since they need not be numbers.
func (r *Report) lines(c *canvas, f figure, schemes []string, height float64) {
	const left, right, top = 56, panelWidth - 20, 30
	bottom := height - 52
	a := r.axis(f, bottom, top, true)
	for _, tick := range a.ticks {
		c.line(left, a.place(tick), right, a.place(tick), faint)
		c.text(left-6, a.place(tick), "end", short(tick))
	}
	c.text((left+right)/2, bottom+32, "middle", r.Swept)
	if a.logarithmic {
		c.text(right, 10, "end", "log scale")
	}
	points := make([][]point, len(schemes))
	for i := range r.Results {
		result, n := &r.Results[i], i%len(schemes)
		value, half := *f.of(result), result.Intervals[f.name]
		x := left + (right-left)*(float64(i/len(schemes))+0.5)/float64(len(r.Results)/len(schemes))
		if n == 0 {
			c.text(x, bottom+14, "middle", result.Sweep)
		}
		c.line(x, a.place(value-half), x, a.place(value+half), palette[n%len(palette)])
		points[n] = append(points[n], point{x, a.place(value)})
	}
	for n := range points {
		c.series(n, points[n])
	}
}

// axis maps values to pixels.
type axis struct {
	from, to    float64 // pixels of the first and last tick
	ticks       []float64
	logarithmic bool
}

// axis fits round ticks to a figure. Bars start from zero; lines may zoom in,
// and take a log scale when the schemes are far apart.
func (r *Report) axis(f figure, from, to float64, zoom bool) axis {
	least, low, high := math.Inf(1), math.Inf(1), 0.0
	for i := range r.Results {
		value, half := *f.of(&r.Results[i]), r.Results[i].Intervals[f.name]
		least, low, high = min(least, value), min(low, value-half), max(high, value+half)
	}
	if strings.HasSuffix(f.name, "_ratio") {
		high = min(high, 1)
	}
	a := axis{from: from, to: to, logarithmic: zoom && least > 1 && high > 10*least}
	if a.logarithmic {
		for tick := math.Pow(10, math.Floor(math.Log10(least))); len(a.ticks) == 0 || a.ticks[len(a.ticks)-1] < high; tick *= 10 {
			for _, t := range []float64{tick, 2 * tick, 5 * tick} {
				if t <= least {
					a.ticks = a.ticks[:0]
				}
				if len(a.ticks) < 2 || a.ticks[len(a.ticks)-1] < high {
					a.ticks = append(a.ticks, t)
				}
			}
		}
		return a
	}
	if low = max(low, 0); !zoom || low >= high {
		low = 0
	}
	if high <= 0 {
		high = 1
	}
	step := math.Pow(10, math.Floor(math.Log10((high-low)/5)))
	for _, factor := range []float64{2, 2.5, 2} {
		if (high-low)/step > 5 {
			step *= factor
		}
	}
	for n := math.Floor(low / step); n <= math.Ceil(high/step); n++ {
		a.ticks = append(a.ticks, n*step)
	}
	return a
}

func (a axis) place(value float64) float64 {
	low, high := a.ticks[0], a.ticks[len(a.ticks)-1]
	value = min(max(value, low), high)
	share := (value - low) / (high - low)
	if a.logarithmic {
		share = math.Log(value/low) / math.Log(high/low)
	}
	return a.from + share*(a.to-a.from)
}

// short writes a number with three significant digits.
func short(value float64) string {
	value, _ = strconv.ParseFloat(strconv.FormatFloat(value, 'g', 3, 64), 64)
	suffix := ""
	for _, unit := range []string{"k", "M", "G"} {
		if value >= 1000 {
			value, suffix = value/1000, unit
		}
	}
	return strconv.FormatFloat(value, 'f', -1, 32) + suffix
}
