package prefetch

import (
	"sync/atomic"

	"github.com/dustin/go-humanize"

	"hopcache/internal/charge"
)

// Power is how the device is powered.
type Power struct {
	Charging  bool
	Allowance int64 // the most that one update of a pin may fetch on battery, in bytes
}

// A ration holds a crawl that nobody asked for to the rule for large updates. A
// site has no index to tell an update's size, so the crawl goes on until the next
// file would take it past the allowance. The nil ration allows everything.
type ration struct {
	power   func() Power
	urgent  atomic.Bool  // someone has asked for the crawl since it began
	spent   atomic.Int64 // on battery, by this crawl and by earlier tries at the same update
	missing atomic.Int64 // of the file that stopped the crawl
}

// allows reports whether to go on with a file of which missing bytes are still to come.
func (r *ration) allows(missing int64) bool {
	if r == nil {
		return true
	}
	p := r.power()
	now := charge.Fill{Missing: missing, Spent: r.spent.Load(), Urgent: r.urgent.Load(), Charging: p.Charging, Allowance: p.Allowance}.Now()
	if !now {
		r.missing.Store(missing)
	}
	return now
}

func (r *ration) spend(bytes int64) {
	if r != nil && !r.power().Charging {
		r.spent.Add(bytes)
	}
}

func (r *ration) ranOut() bool { return r != nil && r.missing.Load() > 0 }

// waitsForCharger reports whether a pin's crawl would stop again where its last did.
func (m *Manager) waitsForCharger(p *pinned) bool {
	if p.Missing == 0 {
		return false
	}
	power := m.cfg.Power()
	return !charge.Fill{Missing: p.Missing, Spent: p.Spent, Charging: power.Charging, Allowance: power.Allowance}.Now()
}

// settle notes what a crawl of p has cost. Retries on battery share one
// allowance, or a poor link would bring a large update in small parts.
func (p *pinned) settle(r *ration, retry bool) {
	p.Spent, p.Missing = 0, 0
	if r.ranOut() || r != nil && retry && !r.power().Charging {
		p.Spent, p.Missing = r.spent.Load(), r.missing.Load()
	}
}

func whyWaiting(p Power) string {
	return "the update is over " + humanize.IBytes(uint64(p.Allowance)) + ", so it waits for a charger; pin it again to fetch it now, or raise energy.small_update"
}
