package edition

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"hopcache/internal/charge"
	"hopcache/internal/store"
	"hopcache/internal/wake"
)

const (
	// An update that has stalled is tried again after a pause that doubles up to
	// longestPause. After eagerTries, it waits for the node's shared wake-ups.
	firstPause   = 200 * time.Millisecond
	longestPause = 4 * time.Second
	eagerTries   = 20

	// An update is reported as under way once it has lasted firstReport, so that
	// a small one costs a single report.
	firstReport = 2 * time.Second
	nextReport  = 20 * time.Second
)

// keepUp is a guide's goroutine. It has no timer unless an update has stalled.
func (m *Manager) keepUp(g *guide) {
	var retry <-chan time.Time
	for tries, recount := 0, g.recount; ; {
		select {
		case <-g.wake:
			tries = 0
		case <-recount:
		case <-retry:
		case <-m.ctx.Done():
			return
		}
		stalled, advanced := m.attempt(g)
		if retry, recount = nil, g.recount; !stalled || advanced {
			tries = 0
		}
		if stalled {
			// A failing disk loses objects at each try, which must not hurry the next.
			retry, recount = time.After(min(firstPause<<min(tries, 8), longestPause)), nil
			if tries++; tries > eagerTries {
				retry = wake.After(0)
			}
		}
	}
}

// update is one attempt to make a guide's latest edition whole and served.
type update struct {
	m       *Manager
	g       *guide
	ctx     context.Context // ends when the attempt is out of date
	head    Head
	supply  *supply
	target  *edition
	fetched int64
}

// attempt runs an update and records how it ended.
func (m *Manager) attempt(g *guide) (stalled, advanced bool) {
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	m.mu.Lock()
	u := &update{m: m, g: g, ctx: ctx, head: g.latest, supply: &supply{}}
	if g.interrupt = cancel; g.importing != nil {
		u.supply.only = g.importing.src
	}
	onBattery := !m.charging
	m.mu.Unlock()

	state, err := u.run()

	m.mu.Lock()
	if onBattery && g.latest == u.head {
		g.spent += u.fetched
	}
	if ctx.Err() != nil {
		m.mu.Unlock()
		return false, false
	}
	if state != g.state && err != nil {
		m.cfg.Log.Warn().Str("guide", g.url).Uint64("edition", u.head.Number).Err(err).Msg("the edition is not whole here")
	}
	g.state, g.failure = state, err
	close(m.progress)
	m.progress = make(chan struct{})
	m.mu.Unlock()
	m.tell()
	if state == TooSmall && !onBattery {
		m.fillPopular(ctx, u.target.index)
	}
	return state == Stalled, u.fetched > 0
}

// locked runs f under the Manager's lock, unless the attempt is out of date.
// Whoever makes it so holds that lock, so f acts on the latest head or not at all.
func (u *update) locked(f func() error) error {
	u.m.mu.Lock()
	defer u.m.mu.Unlock()
	if err := u.ctx.Err(); err != nil {
		return err
	}
	return f()
}

func (u *update) run() (state string, err error) {
	m, g := u.m, u.g
	if u.head.withdraws() {
		return Ready, u.locked(func() error { m.dropLocked(g); return nil })
	}
	if err := u.loadIndex(); err != nil {
		return Stalled, err
	}
	ix := u.target.index
	for {
		var fit fit
		var bundles []bundle
		var proceed, early bool
		var served *edition
		err := u.locked(func() error {
			var lacking int64
			bundles, lacking = m.lacking(ix)
			g.left.Store(lacking)
			if u.target == g.current {
				g.whole = lacking == 0
			}
			fit = m.makeRoomLocked(g, u.target)
			proceed = charge.Fill{
				Missing: lacking, Spent: g.spent, Urgent: u.head.Now || u.supply.only != nil, Charging: m.charging, Allowance: m.allowance,
			}.Now()
			// With no whole edition to keep, or no hope of the next, waiting gains nothing.
			early = fit.tooSmall != nil || lacking > 0 && (g.current == nil || !g.current.wasWhole) && !m.pinnedLocked(g.url)
			served = g.current
			return nil
		})
		if err == nil && early {
			err = u.switchEarly(served)
		}
		if err != nil {
			return Stalled, err
		}
		for _, leaf := range ix.leaves {
			m.offer(leaf)
		}
		m.offers.set(wholeKey(ix.Root()), len(bundles) == 0)
		switch {
		case fit.tooSmall != nil:
			return TooSmall, fit.tooSmall
		case len(bundles) == 0:
			return u.finish()
		case !proceed:
			return WaitingForCharger, nil
		}
		err = u.fill(bundles)
		if fit.tight && errors.Is(err, store.ErrTooLarge) {
			// All that fits beside the old edition is here. The rest needs its room.
			err = u.locked(func() error { return m.switchLocked(g, u.target, false) })
		}
		if err != nil {
			return Stalled, err
		}
	}
}

// switchEarly switches to a target that is not whole here. Its files will come
// from others, as those of the edition that is served do now. So one of the new
// ones must first prove to be in reach: the only device that has them may have left.
func (u *update) switchEarly(served *edition) error {
	if served != nil && served != u.target {
		if u.target.sample == (Ref{}) {
			if added := slices.DeleteFunc(onlyIn(u.target.index, served.index), u.m.objects.has); len(added) > 0 {
				// Each device takes its own, or small ones would prove the edition to each other.
				u.target.sample = added[rand.IntN(len(added))] //nolint:gosec // It need not be secret.
			}
		}
		r := u.m.newReader(u.ctx, u.target.sample, 0, min(u.target.sample.Size, 1))
		r.supply = u.supply
		if err := errors.Join(r.prime(), r.Close()); err != nil {
			return err
		}
	}
	return u.locked(func() error { return u.m.switchLocked(u.g, u.target, false) })
}

// loadIndex sets the target, and fetches only the pages that no known edition has.
func (u *update) loadIndex() error {
	m, g := u.m, u.g
	known := map[Ref]*page{}
	err := u.locked(func() error {
		for _, e := range g.editionsLocked() {
			if e.head == u.head {
				u.target = e
			}
			for _, p := range e.index.pages {
				if known[p.ref] == nil && m.objects.has(p.ref) {
					known[p.ref] = p
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	var reading holds
	defer reading.release(m.objects.Store)
	ix, err := m.load(u.ctx, u.head.Index, known, u.supply, &reading)
	if errors.Is(err, store.ErrTooLarge) && m.releaseSpare() {
		ix, err = m.load(u.ctx, u.head.Index, known, u.supply, &reading)
	}
	if u.target != nil {
		return nil // It is in memory. The reading only mends what the store has lost, if it can.
	}
	if err != nil {
		return err
	}
	return u.locked(func() error {
		u.target = &edition{head: u.head, index: ix}
		u.target.pages.add(m.objects.Store, ix.pageRefs()...)
		superseded := g.next
		g.next = u.target
		m.retireLocked(g, superseded)
		return nil
	})
}

// fill fetches bundles, and reports progress if that takes long.
func (u *update) fill(bundles []bundle) error {
	m, g := u.m, u.g
	_ = u.locked(func() error {
		if g.state != Stalled { // A retry that brings nothing is no news.
			g.state = Filling
		}
		return nil
	})
	before := g.left.Load()
	ended := make(chan error, 1)
	go func() { ended <- m.fill(u.ctx, u.supply, bundles, &g.left) }()
	for pause := firstReport; ; pause = nextReport {
		select {
		case err := <-ended:
			u.fetched += max(before-g.left.Load(), 0)
			return err
		case <-time.After(pause):
			_ = u.locked(func() error {
				if g.left.Load() < before {
					g.state, g.failure = Filling, nil
				}
				return nil
			})
			m.tell()
		}
	}
}

// sync puts on the disk what ix adds to a guide's whole edition, so that no power
// cut after a switch leaves the device with neither.
func (m *Manager) sync(address string, ix *Index) error {
	var safe *Index
	m.mu.Lock()
	if g := m.guides[address]; g != nil && g.current != nil && g.current.wasWhole {
		safe = g.current.index
	}
	m.mu.Unlock()
	if safe == nil {
		return m.objects.Sync(idsOf(slices.Collect(ix.Objects())))
	}
	pages := safe.pageSet()
	added := slices.DeleteFunc(ix.pageRefs(), func(r Ref) bool { return pages[r] })
	return m.objects.Sync(idsOf(append(added, onlyIn(ix, safe)...)))
}

// finish switches to the target, which is whole.
func (u *update) finish() (state string, err error) {
	m, g := u.m, u.g
	err = m.sync(g.url, u.target.index)
	if err == nil {
		err = u.locked(func() error { return m.switchLocked(g, u.target, true) })
	}
	if err != nil {
		return Stalled, err
	}
	return Ready, nil
}
