package store

import (
	"os"
	"testing"
	"time"
)

func wantAge(t *testing.T, s *Store, name string, want time.Duration, wantTrusted bool) {
	t.Helper()
	age, trusted := only(t, s, name).Age()
	sum, _ := s.Probe(id(name), 0)
	if age != want || trusted != wantTrusted || (sum.TTL > 0) != wantTrusted {
		t.Errorf("%s: age %v, trusted %v, TTL %v; want %v, %v", name, age, trusted, sum.TTL, want, wantTrusted)
	}
}

func TestTimeSwitchedOffCounts(t *testing.T) {
	var c fakeClock
	s := open(t, Options{Now: c.now})
	put(t, s, "a", 1)
	s.Close()
	c.add(10 * time.Minute)
	wantAge(t, reopen(t, s), "a", 10*time.Minute, true)
}

func TestClockGoesBack(t *testing.T) {
	for _, when := range []string{"running", "off", "off, index lost"} {
		t.Run(when, func(t *testing.T) {
			var c fakeClock
			s := open(t, Options{Now: c.now})
			put(t, s, "old", 1)
			c.add(time.Minute)
			put(t, s, "later", 1)
			if when != "running" {
				s.Close()
			}
			if when == "off, index lost" {
				check(t, os.Remove(s.index.path))
			}
			const toEpoch = 1_800_000_000 * time.Second
			c.add(-toEpoch)
			if when != "running" {
				s = reopen(t, s)
			}
			wantAge(t, s, "old", time.Minute, false)
			put(t, s, "new", 1)
			check(t, only(t, s, "later").Update(meta("later", 1)))
			for _, s := range []*Store{crashed(t, s), reopen(t, s)} {
				wantAge(t, s, "new", 0, true)
				wantAge(t, s, "later", 0, true)
			}
			c.add(toEpoch + time.Minute)
			wantAge(t, reopen(t, s), "old", 2*time.Minute, false)
		})
	}
}

// A step back that is shorter than the time since the last reading shows only
// as the wall clock's losing its lead over the monotonic one.
func TestStepBackWhileIdle(t *testing.T) {
	c := newClock(time.Now)
	born, epoch := c.read()
	c.lead.Add(int64(time.Second))
	if _, trusted := c.age(born, epoch); !trusted {
		t.Error("a small correction was distrusted")
	}
	c.lead.Add(int64(time.Hour))
	if age, trusted := c.age(born, epoch); trusted || age < time.Hour {
		t.Errorf("age %v, trusted %v", age, trusted)
	}
}

func TestInvalidateLastsUntilUpdate(t *testing.T) {
	s := open(t, Options{Now: new(fakeClock).now})
	put(t, s, "a", 1)
	s.commit(false)
	s.Invalidate(id("a"))
	wantAge(t, s, "a", 0, false)
	s = crashed(t, s)
	wantAge(t, s, "a", 0, false)
	check(t, only(t, s, "a").Update(meta("a", 1)))
	wantAge(t, reopen(t, s), "a", 0, true)
}

// Sleep shows as the wall clock's gaining on the monotonic one.
func TestSleepCountsTowardTheRulesTime(t *testing.T) {
	c := newClock(time.Now)
	c.lead.Add(-int64(8 * time.Hour))
	c.read()
	c.read()
	if got := c.elapsed().Round(time.Hour); got != 8*time.Hour {
		t.Errorf("%v have elapsed", got)
	}
}
