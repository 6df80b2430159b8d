package sim

import (
	"math"
	"math/rand/v2"
	"time"
)

type point struct{ x, y float64 }

func (p point) distance(q point) float64 { return math.Sqrt((p.x-q.x)*(p.x-q.x) + (p.y-q.y)*(p.y-q.y)) }

type rect struct {
	corner        point
	width, height float64
}

func (r rect) pick(rng *rand.Rand) point {
	return point{r.corner.x + r.width*rng.Float64(), r.corner.y + r.height*rng.Float64()}
}

func (a Area) whole() rect { return rect{width: a.Width, height: a.Height} }
func (a Area) rooms() int  { return a.Columns * a.Rows }

// cell returns the column and row of the room that holds p.
func (a Area) cell(p point) (column, row int) {
	return min(int(p.x/a.Width*float64(a.Columns)), a.Columns-1), min(int(p.y/a.Height*float64(a.Rows)), a.Rows-1)
}

// stop returns the nth room of the tour, which winds along the rows and then starts again.
func (a Area) stop(n int) rect {
	column, row := n%a.Columns, n/a.Columns%a.Rows
	if row%2 == 1 {
		column = a.Columns - 1 - column
	}
	width, height := a.Width/float64(a.Columns), a.Height/float64(a.Rows)
	return rect{point{float64(column) * width, float64(row) * height}, width, height}
}

// walker is a path made of straight trips with a rest after each. It is worked
// out as time passes, so at must be called with times that never go back.
type walker struct {
	from, to               point
	depart, arrive, resume time.Duration
	// next plans the trip that starts at the given time, and says when the rest
	// after it ends. It is nil for a node that stays put.
	next func(depart time.Duration) (to point, arrive, resume time.Duration)
}

func (w *walker) at(now time.Duration) point {
	for w.next != nil && now >= w.resume {
		w.from, w.depart = w.to, w.resume
		w.to, w.arrive, w.resume = w.next(w.depart)
		w.resume = max(w.resume, w.depart+time.Millisecond)
	}
	if now >= w.arrive {
		return w.to
	}
	done := float64(now-w.depart) / float64(w.arrive-w.depart)
	return point{w.from.x + done*(w.to.x-w.from.x), w.from.y + done*(w.to.y-w.from.y)}
}

// newWalker gives a device its path. party is seeded alike for the visitors of one group.
func newWalker(area Area, m Mobility, rng, party *rand.Rand) *walker {
	w := &walker{to: area.whole().pick(rng)}
	walk := func(depart time.Duration, within rect) (point, time.Duration) {
		to, speed := within.pick(rng), m.MinSpeed+(m.MaxSpeed-m.MinSpeed)*rng.Float64()
		return to, depart + seconds(w.from.distance(to)/speed)
	}
	wander := func(where func(time.Duration) rect) {
		w.next = func(depart time.Duration) (point, time.Duration, time.Duration) {
			to, arrive := walk(depart, where(depart))
			return to, arrive, arrive + m.Pause
		}
	}
	switch m.Model {
	case "waypoint":
		wander(func(time.Duration) rect { return area.whole() })
	case "community":
		// Hsu and others' time-variant community model, with two alternating
		// periods: in each, most trips stay inside that period's community.
		width, height := min(m.CommunitySize, area.Width), min(m.CommunitySize, area.Height)
		corners := rect{width: area.Width - width, height: area.Height - height}
		homes := [2]rect{{corners.pick(rng), width, height}, {corners.pick(rng), width, height}}
		w.to = homes[0].pick(rng)
		wander(func(now time.Duration) rect {
			if rng.Float64() < m.Roaming {
				return area.whole()
			}
			return homes[now/m.Period%2]
		})
	case "tour":
		room := party.IntN(area.rooms())
		leave := seconds(m.Pause.Seconds() * party.Float64())
		w.to, w.resume = area.stop(room).pick(rng), leave
		w.next = func(depart time.Duration) (point, time.Duration, time.Duration) {
			room++
			// The group shares one timetable; a slow walker catches up.
			leave += seconds(m.Pause.Seconds() * (0.5 + party.Float64()))
			to, arrive := walk(depart, area.stop(room))
			return to, arrive, max(arrive, leave)
		}
	}
	return w
}
