package activity

import (
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf8"
)

func recorderAt(now *time.Time) *Recorder {
	r := NewRecorder()
	r.now = func() time.Time { return *now }
	return r
}

func TestTotals(t *testing.T) {
	r := NewRecorder()
	r.SetDistance(func() int { return 3 })
	r.Record(Event{Source: Local, Bytes: 100, Duration: time.Millisecond})
	r.Record(Event{Source: Zone, Bytes: 10, Hops: 1, Stale: true, Duration: time.Minute})
	r.Record(Event{Source: Peer, Bytes: 1, Hops: 4})
	r.Record(Event{Source: Base, Bytes: 1000, Hops: 2})
	r.Record(Event{Source: "nonsense"})
	r.ServedPeer(7)

	got := r.Totals()
	if want := int64(100*3 + 10*2 - 1); got.SavedByteHops != want {
		t.Errorf("SavedByteHops = %d, want %d", got.SavedByteHops, want)
	}
	if c := got.BySource[0]; c.Requests != 1 || c.Bytes != 100 || c.Durations[0] != 1 {
		t.Errorf("local = %+v", c)
	}
	if c := got.BySource[1]; c.Time != time.Minute || c.Durations != [len(DurationBounds)]uint64{} {
		t.Errorf("zone = %+v, want a minute in no bucket", c)
	}
	if got.BySource[5].Requests != 1 || got.Stale != 1 || got.PeerRequests != 1 || got.PeerBytes != 7 {
		t.Errorf("totals = %+v", got)
	}
}

func TestHistoryIsBoundedAndKeepsFailures(t *testing.T) {
	r := NewRecorder()
	r.Record(Event{Source: Error, URL: "x" + strings.Repeat("é", maxURL), Trail: append(make([]string, 99), "last")})
	for range 2 * recentSize {
		r.Record(Event{Source: Local})
	}
	r.Record(Event{Source: Error})

	h := r.History()
	if len(h) != recentSize+1 {
		t.Fatalf("%d entries, want the recent ones and one old failure", len(h))
	}
	for i := 1; i < len(h); i++ {
		if h[i].Seq >= h[i-1].Seq {
			t.Fatalf("entry %d has seq %d after %d", i, h[i].Seq, h[i-1].Seq)
		}
	}
	old := h[len(h)-1]
	if old.Seq != 1 || len(old.URL) > maxURL+len("…") || !utf8.ValidString(old.URL) {
		t.Errorf("old failure has seq %d and a URL of %d bytes", old.Seq, len(old.URL))
	}
	if len(old.Trail) != maxTrail || old.Trail[maxTrail-1] != "last" {
		t.Errorf("trail = %q", old.Trail)
	}
}

func TestSeriesFollowsTheClock(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	now := start
	r := recorderAt(&now)
	sum := func(covering time.Duration) (n uint64) {
		buckets, _ := r.Series(covering)
		for _, b := range buckets {
			n += b.Requests[1]
		}
		return n
	}
	r.Record(Event{Source: Zone, Bytes: 5})
	now = now.Add(10 * time.Second)
	buckets, step := r.Series(5 * time.Minute)
	if b := buckets[len(buckets)-3]; step != 5*time.Second || b.Bytes[1] != 5 || !b.Start.Equal(start) {
		t.Errorf("step %v, bucket %+v", step, b)
	}

	now = start.Add(5 * time.Minute) // the same slot of the finest ring
	r.Record(Event{Source: Zone})
	if a, b := sum(5*time.Minute), sum(time.Hour); a != 1 || b != 2 {
		t.Errorf("five minutes hold %d and the hour %d, want 1 and 2", a, b)
	}
	for _, now = range []time.Time{start.Add(48 * time.Hour), time.Unix(-7, 0)} {
		if n := sum(48 * time.Hour); n != 0 {
			t.Errorf("at %v the day holds %d", now, n)
		}
	}
}

func TestRecordIsConcurrentAndAllocatesNothing(t *testing.T) {
	r := NewRecorder()
	r.SetDistance(func() int { return int(r.Totals().Stale) + 1 }) // would deadlock under the lock
	e := Event{Source: Local, URL: "http://guide.test/", Bytes: 1}
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 1000 {
				r.Record(e)
			}
		})
	}
	wg.Wait()
	if n := r.Totals().BySource[0].Requests; n != 4000 {
		t.Errorf("%d requests, want 4000", n)
	}
	if n := testing.AllocsPerRun(100, func() { r.Record(e) }); n != 0 {
		t.Errorf("Record allocates %v times", n)
	}
}

func BenchmarkRecord(b *testing.B) {
	r := NewRecorder()
	for b.Loop() {
		r.Record(Event{Source: Local, URL: "http://guide.test/", Bytes: 1024})
	}
}
