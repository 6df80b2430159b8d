package store

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// clockTolerance is the largest step back that is let pass, as NTP makes them.
	clockTolerance = int64(2 * time.Second)
	// longestSleep keeps a clock that jumps by decades from overflowing elapsed.
	longestSleep = int64(30 * 24 * time.Hour)
)

// clock measures ages by the wall clock, the only one that runs while a device
// sleeps or is off. Each time that it goes back a new epoch begins, and ages
// stamped in an earlier one are no longer trusted.
type clock struct {
	now   func() time.Time
	start time.Time

	mu     sync.Mutex // held to change the next five
	epoch  atomic.Uint32
	latest atomic.Int64 // about the highest reading in this epoch
	before atomic.Int64 // the last reading of the epoch before
	lead   atomic.Int64 // of the wall clock over the monotonic one
	missed atomic.Int64 // the time that the monotonic clock has not counted, as in sleep

	steady atomic.Int64 // the highest result of elapsed
}

// clockMark is what a clock must remember between runs.
type clockMark struct {
	epoch          uint32
	latest, before int64
}

func newClock(now func() time.Time) *clock {
	c := &clock{now: now, start: now()}
	c.latest.Store(c.start.UnixNano())
	c.lead.Store(c.start.UnixNano())
	return c
}

// resume continues from an earlier run, and notices if the clock is now behind it.
func (c *clock) resume(m clockMark) {
	c.epoch.Store(m.epoch)
	c.latest.Store(m.latest)
	c.before.Store(m.before)
	c.observe()
}

func (c *clock) sample() (wall, lead int64) {
	t := c.now()
	return t.UnixNano(), t.UnixNano() - int64(t.Sub(c.start))
}

// read returns the wall clock and its epoch. It seldom takes a lock.
func (c *clock) read() (int64, uint32) {
	epoch := c.epoch.Load()
	wall, lead := c.sample()
	if max(wall-c.latest.Load(), lead-c.lead.Load()) < clockTolerance/8 &&
		min(wall-c.latest.Load(), lead-c.lead.Load()) > -clockTolerance && epoch == c.epoch.Load() {
		return wall, epoch
	}
	m, wall := c.observe()
	return wall, m.epoch
}

// observe takes a reading under the lock, so that a goroutine that was held up
// cannot pass its old one for a step back.
func (c *clock) observe() (clockMark, int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wall, lead := c.sample()
	if lead < c.lead.Load()-clockTolerance {
		wall, lead = c.sample() // the two clocks are read one after the other, so make sure
	}
	// The monotonic clock shows a step back that is shorter than the time since
	// the last reading; latest shows one between runs.
	if step := max(c.latest.Load()-wall, c.lead.Load()-lead); step > clockTolerance {
		c.before.Store(wall + step)
		c.epoch.Add(1)
		c.latest.Store(wall)
	}
	if step := lead - c.lead.Load(); step > clockTolerance {
		c.missed.Add(min(step, longestSleep))
	}
	c.latest.Store(max(c.latest.Load(), wall))
	c.lead.Store(lead)
	return clockMark{c.epoch.Load(), c.latest.Load(), c.before.Load()}, wall
}

// age returns the time since born. A step back does not make it less.
func (c *clock) age(born int64, epoch uint32) (age time.Duration, trusted bool) {
	now, current := c.read()
	if epoch != current {
		now = max(now, c.before.Load())
	}
	return time.Duration(max(now-born, 0)), epoch == current
}

// elapsed is the eviction rule's time. It never goes back, and includes the
// sleep that read has noticed, so that what went stale overnight ranks as stale.
func (c *clock) elapsed() time.Duration {
	for d := int64(c.now().Sub(c.start)) + c.missed.Load(); ; {
		old := c.steady.Load()
		if d <= old || c.steady.CompareAndSwap(old, d) {
			return time.Duration(max(d, old))
		}
	}
}
