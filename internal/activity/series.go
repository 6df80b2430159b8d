package activity

import "time"

type span struct {
	step  int64 // seconds
	slots int
}

// Five minutes, an hour and a day, finest first.
var spans = [...]span{{5, 60}, {60, 60}, {1800, 48}}

// Bucket holds the requests that ended in one interval, in the order of Sources.
type Bucket struct {
	Start    time.Time
	Requests [len(Sources)]uint64
	Bytes    [len(Sources)]int64
}

// series is a ring indexed by the wall clock, which unlike the monotonic one
// runs while a tablet sleeps. Each slot names the interval that it holds, so
// neither idle time nor a jump of the clock needs a sweep.
type series struct {
	step  int64
	slots []slot
}

type slot struct {
	interval int64
	requests [len(Sources)]uint64
	bytes    [len(Sources)]int64
}

func newSeries(s span) series {
	return series{step: s.step, slots: make([]slot, s.slots)}
}

func (s *series) at(interval int64) *slot {
	return &s.slots[uint64(interval)%uint64(len(s.slots))] //nolint:gosec // a clock before 1970 wraps, and still gives a slot
}

func (s *series) add(second int64, source int, bytes int64) {
	interval := second / s.step
	b := s.at(interval)
	if b.interval != interval {
		*b = slot{interval: interval}
	}
	b.requests[source]++
	b.bytes[source] += bytes
}

// Series returns the finest buckets that cover the given time up to now (at
// most a day), oldest first, and the length of each.
func (r *Recorder) Series(covering time.Duration) ([]Bucket, time.Duration) {
	second := r.now().Unix()
	r.mu.Lock()
	defer r.mu.Unlock()
	var s *series
	for i := range r.series {
		s = &r.series[i]
		if time.Duration(s.step*int64(len(s.slots)))*time.Second >= covering {
			break
		}
	}
	buckets := make([]Bucket, len(s.slots))
	for i := range buckets {
		interval := second/s.step - int64(len(buckets)-1-i)
		buckets[i].Start = time.Unix(interval*s.step, 0)
		if b := s.at(interval); b.interval == interval {
			buckets[i].Requests, buckets[i].Bytes = b.requests, b.bytes
		}
	}
	return buckets, time.Duration(s.step) * time.Second
}
