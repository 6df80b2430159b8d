package prefetch

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const allowance = 10_000

var film = strings.Repeat("x", 5*allowance)

func (r *rig) setCharging(charging bool) {
	r.with(func() { r.power = Power{Charging: charging, Allowance: allowance} })
	r.plugged <- struct{}{}
	synctest.Wait()
}

// bytesMoved returns how much has come from the web since it was last asked.
func (r *rig) bytesMoved() (n int) {
	r.with(func() { n, r.moved = r.moved, 0 })
	return n
}

func (r *rig) wantWaiting(mostMoved int) {
	r.t.Helper()
	if p, moved := r.Pins()[0], r.bytesMoved(); p.State != Waiting || !strings.Contains(p.Error, "charger") || moved > mostMoved {
		r.t.Fatalf("%d bytes came, and the pin is %+v", moved, p)
	}
}

func (r *rig) wantDone(pinned string) {
	r.t.Helper()
	if r.wantPinned(pinned); r.Pins()[0].State != Done {
		r.t.Errorf("the pin is %+v", r.Pins()[0])
	}
}

func TestALargeRefreshWaitsForTheCharger(t *testing.T) {
	for name, change := range map[string]struct {
		files     int
		body      string
		mostMoved int
	}{
		"one large file":        {1, film, 100},
		"many small files":      {20, film[:allowance/5], allowance + workers*1000},
		"a file with no length": {1, "!unsized" + film, allowance + 1000},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, tour, func(r *rig) {
				r.run(Request{URL: site, Pin: true}, Done)
				r.setCharging(false)
				r.bytesMoved()
				page, next := "", "/"
				for i := range change.files {
					page, next = page+fmt.Sprintf("<img src=%d.png>", i), next+fmt.Sprintf(" /%d.png", i)
					r.put(fmt.Sprintf("/%d.png", i), change.body)
				}
				r.put("/", page)
				r.pass(day)
				r.wantWaiting(change.mostMoved)

				// Neither time nor a restart gives it another allowance, or loses it a file.
				asked := r.requests()
				r.pass(3 * day)
				r.restart()
				if r.wantWaiting(0); r.requests() != asked {
					t.Errorf("%d requests were made while it waited", r.requests()-asked)
				}
				for path := range strings.FieldsSeq(wholeTour) {
					if id, _ := r.cfg.Cache.ID(site + path); !r.cfg.Pinned(id) {
						t.Errorf("%s is no longer pinned", path)
					}
				}
				r.setCharging(true)
				r.wantDone(next)
			})
		})
	}
}

func TestSmallRefreshesOfALargeSiteComeOnBattery(t *testing.T) {
	withRig(t, map[string]string{"/": "<img src=film.png><img src=a.png>", "/film.png": film, "/a.png": "x"}, func(r *rig) {
		r.setCharging(false)
		r.run(Request{URL: site, Pin: true}, Done) // Someone asked for this one.
		for _, letter := range "abc" {
			r.bytesMoved()
			r.put("/a.png", strings.Repeat(string(letter), allowance*3/4))
			r.pass(day)
			if r.wantDone("/ /film.png /a.png"); r.bytesMoved() != allowance*3/4 {
				t.Fatalf("version %c did not come", letter)
			}
		}
	})
}

func TestAListedPinStopsWaiting(t *testing.T) {
	for name, release := range map[string]func(*rig){
		"when it is pinned by hand": func(r *rig) { r.run(Request{URL: site, Pin: true}, Done) },
		"when the allowance is raised": func(r *rig) {
			r.with(func() { r.power.Allowance = 10 * allowance })
			if err := r.Reconfigure(r.cfg.Prefetch); err != nil {
				r.t.Fatal(err)
			}
			synctest.Wait()
		},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, map[string]string{"/": "<img src=film.png>", "/film.png": film}, func(r *rig) {
				r.setCharging(false)
				r.cfg.Pin = []string{site}
				r.restart()
				r.wantWaiting(100)
				release(r)
				r.wantDone("/ /film.png")
			})
		})
	}
}

func TestUnpluggingStopsAPinUnlessSomeoneHasAskedForIt(t *testing.T) {
	for _, asked := range []bool{false, true} {
		withRig(t, map[string]string{"/": "<img src=film.png>", "/film.png": "!slow" + film}, func(r *rig) {
			r.cfg.Pin = []string{site}
			r.restart()
			if r.pass(5500 * time.Millisecond); asked {
				r.run(Request{URL: site, Pin: true}, Running)
			}
			r.setCharging(false)
			r.bytesMoved()
			if r.pass(time.Hour); asked {
				r.wantDone("/ /film.png")
			} else {
				r.wantWaiting(0)
			}
		})
	}
}

func TestRetriesShareOneAllowance(t *testing.T) {
	withRig(t, map[string]string{"/": "<img src=a.png><img src=b.png>", "/a.png": film[:allowance*3/4], "/b.png": "!500"}, func(r *rig) {
		r.setCharging(false)
		r.cfg.Pin = []string{site}
		r.restart()
		r.put("/b.png", film[:allowance*3/4])
		r.pass(time.Hour)
		r.wantWaiting(allowance)
	})
}

func TestAWaitingPinWithNoFileYetIsKept(t *testing.T) {
	withRig(t, map[string]string{"/film.png": film}, func(r *rig) {
		r.setCharging(false)
		r.setOffline(true)
		r.run(Request{URL: site + "/film.png", Pin: true}, Failed)
		r.setOffline(false)
		r.pass(time.Hour)
		r.wantWaiting(0)
		r.setCharging(true)
		r.wantDone("/film.png")
	})
}
