package prefetch

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

const day = 24 * time.Hour

var tour = map[string]string{"/": "<a href=a><a href=b>", "/a": "<img src=a.png>", "/a.png": "x", "/b": "<img src=b.png>", "/b.png": "x"}

const wholeTour = "/ /a /a.png /b /b.png"

func TestRefreshLetsGoOfWhatTheSiteDropped(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.run(Request{URL: site, Pin: true}, Done)
		r.wantPinned(wholeTour)
		r.put("/", "<a href=a><a href=c>")
		r.put("/c", "x")
		r.remove("/a.png")
		r.pass(day * 8 / 10)
		r.wantPinned(wholeTour)
		r.pass(day * 2 / 10)
		r.wantPinned("/ /a /c")
	})
}

func TestFailedRefreshKeepsTheOldCopy(t *testing.T) {
	for name, breakSite := range map[string]func(*rig){
		"offline":              func(r *rig) { r.setOffline(true) },
		"a page fails":         func(r *rig) { r.put("/a", "!500") },
		"the first page fails": func(r *rig) { r.put("/", "!500") },
		"the site is gone":     func(r *rig) { r.remove("/") },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, tour, func(r *rig) {
				r.run(Request{URL: site, Pin: true}, Done)
				first := r.Pins()[0].Refreshed
				breakSite(r)
				r.pass(2 * day)
				r.wantPinned(wholeTour)
				if p := r.Pins()[0]; p.Error == "" || !p.Refreshed.Equal(first) || p.Files != 5 {
					t.Errorf("the pin does not show the failure: %+v", p)
				}
				r.setOffline(false)
				r.put("/", "<a href=b>")
				r.pass(day)
				r.wantPinned("/ /b /b.png")
			})
		})
	}
}

func TestOneDeadLinkDoesNotFreezeAPin(t *testing.T) {
	withRig(t, map[string]string{"/": "<img src=dead.png>", "/dead.png": "!500", "/new.png": "x"}, func(r *rig) {
		r.run(Request{URL: site, Pin: true}, Incomplete)
		r.put("/", "<img src=dead.png><img src=new.png>")
		r.pass(day)
		r.wantPinned("/ /new.png")
	})
}

func TestPinningAgainRefreshes(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.run(Request{URL: site, Pin: true}, Done)
		r.put("/", "<a href=b>")
		r.run(Request{URL: site, Pin: true}, Done)
		r.wantPinned("/ /b /b.png")
	})
}

func TestPinThatCannotFitSaysSo(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.put("/a.png", strings.Repeat("x", 2<<20))
		wantIn(t, r.run(Request{URL: site, Pin: true}, Incomplete).Error, "does not fit")
		r.wantPinned("/ /a /b /b.png")
		wantIn(t, r.Pins()[0].Error, "cache.max_size")
	})
}

func TestMistypedPinIsNotKept(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		wantIn(t, r.run(Request{URL: site + "/tuor/", Pin: true}, Failed).Error, "404")
		if r.wantPinned(""); len(r.Pins()) != 0 {
			t.Errorf("pins: %+v", r.Pins())
		}
	})
}

func TestUnpin(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.put("/b.png", "!hang")
		first := r.run(Request{URL: site, Pin: true}, Running)
		if again := r.run(Request{URL: site, Pin: true}, Running); again.ID != first.ID {
			t.Error("the same request started a second job")
		}
		if err := r.Unpin(site + "/a"); !errors.Is(err, ErrNotPinned) {
			t.Errorf("unpinning another URL gives %v", err)
		}
		if err := r.Unpin("HTTP://S.test"); err != nil {
			t.Fatal(err)
		}
		r.restart()
		r.pass(2 * day)
		if r.wantPinned(""); r.timesAsked("/") != 1 {
			t.Error("it was refreshed after it had been unpinned")
		}
	})
}

func TestJobResumesAfterARestart(t *testing.T) {
	for _, pin := range []bool{false, true} {
		withRig(t, tour, func(r *rig) {
			r.put("/b.png", "!hang")
			r.run(Request{URL: site, Pin: pin}, Running)
			r.put("/b.png", "x")
			r.restart()
			if r.wantCached(wholeTour); r.timesAsked("/a.png") != 1 || len(r.Jobs()) != 1 {
				t.Errorf("a file was fetched %d times, by %+v", r.timesAsked("/a.png"), r.Jobs())
			}
		})
	}
}

func TestCancelledJobStaysStopped(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.put("/b.png", "!hang")
		job := r.run(Request{URL: site}, Running)
		r.Cancel(job.ID)
		job, _ = r.Job(job.ID)
		if r.restart(); job.State != Cancelled || len(r.Jobs()) != 0 {
			t.Errorf("it is %s, and after a restart the jobs are %+v", job.State, r.Jobs())
		}
	})
}

func TestListedPinWaitsForAWayOut(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.setOffline(true)
		r.cfg.Pin = []string{site}
		r.restart()
		r.pass(time.Hour + 17*time.Second)
		if n := r.timesAsked("/"); n < 10 || n > 25 || len(r.Jobs()) != 1 {
			t.Errorf("an hour offline made %d tries and %d jobs to show", n, len(r.Jobs()))
		}
		r.setOffline(false)
		r.pass(slowestPoll)
		r.wantPinned(wholeTour)

		if err := r.Unpin(site); err == nil || !strings.Contains(err.Error(), "prefetch.pin") {
			t.Errorf("unpinning it gives %v", err)
		}
		before := r.timesAsked("/")
		if r.restart(); r.timesAsked("/") != before {
			t.Error("a restart refreshed it before its time")
		}
		r.cfg.Pin = nil
		r.restart()
		r.wantPinned("")
	})
}

func TestPinsOutliveADamagedFile(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.run(Request{URL: site, Pin: true}, Done)
		if err := os.WriteFile(r.cfg.File, []byte(`{"version":1,"pi`), 0o600); err != nil {
			t.Fatal(err)
		}
		r.restart()
		r.wantPinned(wholeTour)
		r.put("/", "x")
		r.pass(day)
		r.wantPinned("/")
	})
}

func TestQueue(t *testing.T) {
	withRig(t, tour, func(r *rig) {
		r.setOffline(true)
		for _, path := range []string{"/a", "/a#again", "/b", "/gone"} {
			if err := r.Enqueue(site + path); err != nil {
				t.Fatal(err)
			}
		}
		r.Dequeue(site + "/b")
		r.pass(time.Minute)
		r.restart()
		r.pass(time.Hour + 17*time.Second)
		if q := r.Queue(); len(q) != 2 || q[0].Error != "no way out" {
			t.Fatalf("the queue is %+v", q)
		}
		r.setOffline(false)
		r.pass(slowestPoll)
		if r.wantCached("/a /a.png"); len(r.Queue()) != 0 {
			t.Errorf("still queued: %+v", r.Queue())
		}
	})
}

func TestJobsAndQueueAreBounded(t *testing.T) {
	withRig(t, nil, func(r *rig) {
		var err error
		for i := 0; i <= maxJobs && err == nil; i++ {
			r.put(fmt.Sprint("/", i), "!hang")
			_, err = r.Start(Request{URL: fmt.Sprint(site, "/", i)})
		}
		if !errors.Is(err, ErrBusy) || len(r.Jobs()) != maxJobs {
			t.Errorf("%d jobs, and then %v", len(r.Jobs()), err)
		}
		r.Manager.mu.Lock()
		for range maxQueue {
			r.queue = append(r.queue, &queued{Queued: Queued{URL: site + "/0"}})
		}
		r.Manager.mu.Unlock()
		if err := r.Enqueue(site); !errors.Is(err, ErrBusy) {
			t.Errorf("a full queue gives %v", err)
		}
	})
}
