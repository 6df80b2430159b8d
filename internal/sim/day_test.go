package sim

import (
	"os"
	"strings"
	"testing"
	"time"

	"hopcache/energymodel"
	"hopcache/policy"
)

// shortDay is museum-day with four tablets, a tenth of the files and days of 20 minutes.
func shortDay(t *testing.T, changes ...string) *Scenario {
	t.Helper()
	sc, err := Load("museum-day", append(strings.Fields(
		"duration=50m warm_up=20m night.from=20m night.until=30m update.at=18m update.allowance=1MB devices.count=4 radio.range=60"), changes...)...)
	if err != nil {
		t.Fatal(err)
	}
	for i := range sc.Objects {
		sc.Objects[i].Count /= 10
	}
	return sc
}

func TestFillingMovesEnergyFromTheBatteryToTheMains(t *testing.T) {
	filled, unfilled := mustRun(t, shortDay(t), "adaptive", 1), mustRun(t, shortDay(t, "workload.prefill=none"), "adaptive", 1)
	if filled.LocalHitRatio != 1 || filled.Battery["transfers"] != 0 || filled.Energy["transfers"] == 0 {
		t.Errorf("with filling: %+v", filled)
	}
	if filled.Requests != unfilled.Requests || filled.BatteryPerServed > unfilled.BatteryPerServed/2 {
		t.Errorf("%.0f mJ from the battery with filling, and %.0f without", filled.BatteryPerServed, unfilled.BatteryPerServed)
	}
	near(t, "battery and mains together", filled.BatteryPerServed+filled.MainsPerServed, filled.EnergyPerServed, 1e-6)
}

func TestPrefillIsForTheSchemesThatItNames(t *testing.T) {
	// Scheme ccn would not keep what it fetches from a neighbour.
	if r := mustRun(t, shortDay(t), "ccn", 1); r.LocalHitRatio > 0.9 {
		t.Errorf("as published it has %.2f local hits", r.LocalHitRatio)
	}
	if r := mustRun(t, shortDay(t, "workload.prefill=all"), "ccn", 1); r.LocalHitRatio != 1 {
		t.Errorf("with filling it has %.2f local hits", r.LocalHitRatio)
	}
}

func TestPrefillNoneFillsNoSchemeWhateverItsName(t *testing.T) {
	for _, scheme := range policy.Schemes() {
		for prefill, want := range map[string]bool{"none": false, "adaptive": scheme == "adaptive", "all": true} {
			w, err := newWorld(shortDay(t, "workload.prefill="+prefill), scheme, 1)
			if err != nil {
				t.Fatal(err)
			}
			if got := w.devices()[0].cache.used > 0; got != want {
				t.Errorf("prefill=%s: a device of scheme %s begins filled is %v", prefill, scheme, got)
			}
		}
	}
}

func TestOnlyASmallOrUrgentUpdateIsFetchedOnBattery(t *testing.T) {
	for change, want := range map[string]bool{"update.now=false": false, "update.now=true": true, "update.allowance=1GB": true} {
		r := mustRun(t, shortDay(t, "update.at=35m", change), "adaptive", 1)
		if got := r.Battery["transfers"] > 0; got != want || r.LocalHitRatio != 1 {
			t.Errorf("%s: fetched on battery is %v, with %.2f local hits", change, got, r.LocalHitRatio)
		}
	}
}

func TestFramesWaitForTheDTIMAndWakingIsPaidFor(t *testing.T) {
	const dtim = 3 * beaconInterval
	sc := chain(1, "a", "b", "c")
	sc.Radio.DTIM, sc.Radio.Tail, sc.Radio.TailPower, sc.Radio.WakeEnergy = 3, 200*time.Millisecond, 0.1, 700
	sc.Requests = []Request{{Station: "a"}}
	sc.Energy = energymodel.Model{FrameSize: 1500} // Frames themselves are free.
	w, err := newWorld(sc, "none", 1)
	if err != nil {
		t.Fatal(err)
	}
	w.heap = nil // The protocol stays switched off.
	a, b := w.nodes[0], w.nodes[1]
	b.dozes = true
	arrival := func(to *node) (at time.Duration) {
		a.transmit(transmission{to: to, bytes: 100, frames: 1, reach: 1, deliver: func(*node) { at = w.now }})
		for w.step(time.Hour) {
		}
		return at
	}
	if at := arrival(nil); at != dtim || b.spent != 0 {
		t.Errorf("a broadcast came at %v, and cost %v µJ", at, b.spent)
	}
	if at := arrival(b); at != 2*dtim {
		t.Errorf("a unicast to a dozing radio came at %v", at)
	}
	near(t, "waking and its tail", b.spent, 700+20_000, 1)
	if at := arrival(b); at > 2*dtim+time.Millisecond || b.spent > 21_000 {
		t.Errorf("the next came at %v, and brought the cost to %v µJ", at, b.spent)
	}
}

func TestAProfileLeavesGivenSettingsAlone(t *testing.T) {
	sc := shortDay(t, "radio.dtim=1", "energy.send=[1, 2]")
	if sc.Radio.DTIM != 1 || sc.Energy.Send.PerFrame != 2 || sc.Radio.Tail != 200*time.Millisecond || sc.Energy.NearBoth.PerFrame != 0 {
		t.Errorf("radio %+v, energy %+v", sc.Radio, sc.Energy)
	}
	near(t, "µJ to receive a byte", sc.Energy.Receive.PerByte, (98-38)*3.7*8/54/1000, 1e-9)
}

func TestPairingCancelsWhatASeedDoesToBoth(t *testing.T) {
	of := func(values ...float64) Result { return Result{BySeed: map[string][]float64{"x": values}} }
	if r, ok := Paired(of(5, 50, 500), of(10, 100, 1000), "x"); !ok || r != (Ratio{0.5, 0}) {
		t.Errorf("got %+v", r)
	}
	r, _ := Paired(of(9, 11), of(10, 10), "x")
	near(t, "interval", r.Interval, 12.706/10, 1e-9)
	if _, ok := Paired(of(1, 2), of(0, 0), "x"); ok {
		t.Error("a ratio to zero")
	}
}

func TestAdaptiveSparesTheBatteryOnMuseumDay(t *testing.T) {
	if os.Getenv("HOPCACHE_LONG") != "1" {
		t.Skip("this takes ten processor-minutes; set HOPCACHE_LONG=1")
	}
	for limit, changes := range map[float64][]string{0.25: nil, 1: {"workload.prefill=all", "devices.cache=85MB"}} {
		report, err := Experiment{Scenario: "museum-day", Changes: changes, Schemes: policy.Schemes(), Seed: 201, Runs: 1}.Run(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		ours := report.Results[0]
		for _, r := range report.Results[1:] {
			if ours.BatteryPerServed > limit*r.BatteryPerServed || changes == nil && ours.ServedRatio < r.ServedRatio {
				t.Errorf("%v: %.1f mJ and %.4f served, beside %.1f and %.4f for %s", changes, ours.BatteryPerServed, ours.ServedRatio, r.BatteryPerServed, r.ServedRatio, r.Scheme)
			}
		}
	}
}
