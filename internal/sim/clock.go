package sim

import "time"

// clock is the event queue. Events of one instant run in the order in which
// they were scheduled, which is half of what makes a run repeatable; the other
// half is that no map is ever iterated.
type clock struct {
	now    time.Duration
	serial uint64
	heap   []event
}

type event struct {
	at     time.Duration
	serial uint64
	run    func()
}

func (e *event) before(o *event) bool { return e.at < o.at || e.at == o.at && e.serial < o.serial }

func (c *clock) after(d time.Duration, run func()) { c.at(c.now+d, run) }

// at schedules run. The heap is written out because container/heap would
// allocate for each event.
func (c *clock) at(t time.Duration, run func()) {
	c.serial++
	e := event{max(t, c.now), c.serial, run}
	c.heap = append(c.heap, e)
	i := len(c.heap) - 1
	for ; i > 0 && e.before(&c.heap[(i-1)/2]); i = (i - 1) / 2 {
		c.heap[i] = c.heap[(i-1)/2]
	}
	c.heap[i] = e
}

// step runs the next event, and reports false if none is due by end.
func (c *clock) step(end time.Duration) bool {
	if len(c.heap) == 0 || c.heap[0].at > end {
		return false
	}
	next, n := c.heap[0], len(c.heap)-1
	last := c.heap[n]
	i := 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && c.heap[child+1].before(&c.heap[child]) {
			child++
		}
		if !c.heap[child].before(&last) {
			break
		}
		c.heap[i], i = c.heap[child], child
	}
	c.heap[i] = last
	c.heap[n] = event{}
	c.heap = c.heap[:n]
	c.now = next.at
	next.run()
	return true
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
