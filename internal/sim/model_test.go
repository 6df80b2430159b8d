package sim

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"hopcache/energymodel"
)

func near(t *testing.T, what string, got, want, within float64) {
	t.Helper()
	if !(math.Abs(got-want) <= within) {
		t.Errorf("%s = %.4f, want %.4f ± %g", what, got, want, within)
	}
}

func TestEventsRunInTimeThenSchedulingOrder(t *testing.T) {
	var c clock
	var order []int
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range 1000 {
		at := rng.IntN(50)
		c.at(time.Duration(at), func() { order = append(order, at*1000+i) })
	}
	for c.step(time.Hour) {
	}
	if len(order) != 1000 || !slices.IsSorted(order) {
		t.Errorf("order = %v", order)
	}
}

// quietLine puts stations at the given places on a line, with a range of 100 m,
// and with the protocol's own events dropped.
func quietLine(t *testing.T, xs ...float64) *world {
	sc := Default()
	sc.Area.Width, sc.Radio.Range = 1000, 100
	for i, x := range xs {
		sc.Stations = append(sc.Stations, Station{Name: string(rune('a' + i)), X: x, Base: true})
	}
	sc.Objects, sc.Requests = []Objects{{Count: 1, Size: 1}}, []Request{{Station: "a"}}
	w, err := newWorld(sc, "none", 1)
	if err != nil {
		t.Fatal(err)
	}
	w.heap = nil
	return w
}

// emit queues a frame of 1,000 bytes, and counts by node who receives it.
func emit(from, to *node, got map[*node]int) {
	from.transmit(transmission{to: to, bytes: 1000, frames: 1, reach: 1, deliver: func(n *node) { got[n]++ }})
}

func (w *world) settle() {
	for w.step(w.Duration) {
	}
}

func TestUnicastChargesEachRole(t *testing.T) {
	w, m, got := quietLine(t, 100, 180, 140, 20, 260, 500), energymodel.Default(), map[*node]int{}
	emit(w.nodes[0], w.nodes[1], got)
	w.settle()
	for i, role := range []energymodel.Cost{m.Send, m.Receive, m.NearBoth, m.NearSender, m.NearDestination, {}} {
		near(t, "energy of "+w.Stations[i].Name, w.nodes[i].spent, role.Of(1000), 1e-6)
	}
	if len(got) != 1 || got[w.nodes[1]] != 1 {
		t.Errorf("delivered %v", got)
	}
}

func TestNeighboursShareTheAirAndDistantNodesDoNot(t *testing.T) {
	finish := func(xs ...float64) float64 {
		w := quietLine(t, xs...)
		for range 50 {
			emit(w.nodes[0], w.nodes[1], map[*node]int{})
			emit(w.nodes[2], w.nodes[3], map[*node]int{})
		}
		w.settle()
		return w.now.Seconds()
	}
	near(t, "time together over time apart", finish(0, 10, 20, 30)/finish(0, 10, 500, 510), 2, 0.15)
}

func TestHiddenSendersCollideOnlyWhenBroadcasting(t *testing.T) {
	for want, unicast := range map[int]bool{1: false, 2: true} {
		w, got := quietLine(t, 0, 90, 180), map[*node]int{}
		var to *node
		if unicast {
			to = w.nodes[1]
		}
		emit(w.nodes[0], to, got)
		emit(w.nodes[2], to, got)
		w.settle()
		if got[w.nodes[1]] != want {
			t.Errorf("unicast %v: %d arrived", unicast, got[w.nodes[1]])
		}
	}
}

func TestLossHitsBroadcastsAndCostsUnicastsRetries(t *testing.T) {
	w, broadcast, unicast := quietLine(t, 0, 50), map[*node]int{}, map[*node]int{}
	w.Radio.Loss = 0.2
	a, b := w.nodes[0], w.nodes[1]
	for range 2000 {
		emit(a, b, unicast)
		w.settle()
	}
	near(t, "tries for each unicast", a.spent/w.Energy.Send.Of(1000)/2000, 1.25, 0.04)
	for range 2000 {
		emit(a, nil, broadcast)
		w.settle()
	}
	near(t, "unicasts through", float64(unicast[b]), 2000, 1)
	near(t, "broadcasts through", float64(broadcast[b]), 1600, 60)
}

func TestLowPowerReachesLessAndCostsLess(t *testing.T) {
	w, got := quietLine(t, 0, 40, 60), map[*node]int{}
	w.nodes[0].transmit(transmission{bytes: 1000, frames: 1, reach: 0.5, deliver: func(n *node) { got[n]++ }})
	w.settle()
	near(t, "sender", w.nodes[0].spent, 556+(2166-556)/4., 1e-6)
	if got[w.nodes[1]] != 1 || got[w.nodes[2]] != 0 {
		t.Errorf("delivered %v", got)
	}
}

func TestWallsShortenTheRange(t *testing.T) {
	w := quietLine(t, 95, 5, 150, 165)
	w.Area.Columns, w.layout = 10, 0
	if got := w.nodes[0].neighbours(); !slices.Equal(got, w.nodes[1:3]) {
		t.Errorf("%d neighbours, want the one in the room and the near one behind the wall", len(got))
	}
}

func TestWalkersKeepToTheirSpeedAndArea(t *testing.T) {
	area := Area{Width: 1000, Height: 600, Columns: 4, Rows: 3}
	spread := map[string]float64{}
	for _, model := range []string{"static", "waypoint", "community", "tour"} {
		m := Mobility{Model: model, MinSpeed: 1, MaxSpeed: 3, Pause: 20 * time.Second, CommunitySize: 50, Period: 10 * time.Hour}
		path := newWalker(area, m, rand.New(rand.NewPCG(1, 2)), rand.New(rand.NewPCG(3, 4)))
		start, rooms := path.at(0), map[[2]int]bool{}
		for now, last := time.Second, start; now < 3*time.Hour; now += time.Second {
			p := path.at(now)
			if p.distance(last) > 3.001 || p.x < 0 || p.x > area.Width || p.y < 0 || p.y > area.Height {
				t.Fatalf("%s: from %v to %v in a second", model, last, p)
			}
			column, row := area.cell(p)
			last, spread[model], rooms[[2]int{column, row}] = p, max(spread[model], p.distance(start)), true
		}
		if model == "tour" && len(rooms) != 12 {
			t.Errorf("the tour saw %d rooms", len(rooms))
		}
	}
	if spread["static"] != 0 || spread["community"] < 10 || spread["community"] > 71 || spread["waypoint"] < 400 {
		t.Errorf("farthest from the start: %v", spread)
	}
}

func TestZipfAndUniformPopularity(t *testing.T) {
	for model, want := range map[string]float64{"zipf": math.Pow(4, 0.8), "uniform": 1} {
		sc, rng, count := Default(), rand.New(rand.NewPCG(5, 6)), map[*object]float64{}
		sc.Workload.Model, sc.Objects = model, []Objects{{Count: 20, Size: 1}}
		c := newCatalogue(sc, rng)
		for range 100_000 {
			count[c.pick(rng, 0, 1)]++
		}
		near(t, model+": first over fourth", count[c.ranked[0]]/count[c.ranked[3]], want, 0.1)
	}
}
