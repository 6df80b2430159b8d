package prefetch

import (
	"math"
	"math/rand/v2"
	"time"

	"hopcache/internal/wake"
)

const (
	// A waiting job's way out is looked for less often the longer it has waited.
	quickestPoll = time.Second
	slowestPoll  = wake.Period
	// longestNap bounds a timer, which stands still while the device sleeps.
	longestNap = time.Minute
	firstRetry = time.Second
	// A job that got nothing costs one lookup, and one that got most of a site
	// costs a crawl, so the second is tried less often.
	slowestRetry        = 5 * time.Minute
	slowestPartialRetry = time.Hour
)

func backoff(tries int, partial bool) time.Duration {
	delay := firstRetry << min(tries-1, 20)
	if partial {
		return min(2*delay, slowestPartialRetry)
	}
	return min(delay, slowestRetry)
}

// nextRefresh is spread over a tenth of the interval, so that tablets that were
// switched on together do not all go to the origin together.
func (m *Manager) nextRefresh(last time.Time) time.Time {
	if m.cfg.Refresh == 0 {
		return time.Time{}
	}
	return last.Add(m.cfg.Refresh - rand.N(m.cfg.Refresh/10+1)) //nolint:gosec // jitter
}

func (m *Manager) signal() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// schedule starts what is due: one pin and one queued page at a time.
func (m *Manager) schedule() {
	hadWayOut, waiting, calmSince := true, false, time.Now()
	for last := now(); ; last = now() {
		wayOut := !waiting || m.cfg.WayOut()
		var nap time.Duration
		nap, waiting = m.startDue(wayOut && !hadWayOut)
		if !waiting || wayOut != hadWayOut {
			calmSince = time.Now()
		}
		if hadWayOut = wayOut; waiting {
			nap = min(nap, max(time.Since(calmSince)/20, quickestPoll), slowestPoll)
			hadWayOut = wayOut && m.cfg.WayOut()
		}
		if nap >= wake.Period && nap <= longestNap {
			// An idle node wakes for all of its chores at once: here, on the last such beat within the nap.
			nap = min(nap, wake.Until(nap-wake.Period))
		}
		select {
		case <-m.ctx.Done():
			return
		case <-m.wake:
		case <-m.cfg.PowerChanged:
		case <-time.After(nap):
		}
		if jump := now().Sub(last); jump < 0 {
			m.shift(jump)
		}
	}
}

// shift keeps the waits as long as they were when the clock is set back.
func (m *Manager) shift(by time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range m.pins {
		if !p.Next.IsZero() {
			p.Next = p.Next.Add(by)
		}
	}
	for _, q := range m.queue {
		q.next = q.next.Add(by)
	}
}

// startDue returns how long until more is due, and whether anything waits for
// a way out. If one has just returned, that is due now.
func (m *Manager) startDue(wayOutReturned bool) (nap time.Duration, waiting bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.pins) == 0 && len(m.queue) == 0 {
		return math.MaxInt64, false
	}
	nap, t := longestNap, now()
	// due also shortens the nap. A job that ends wakes the scheduler.
	due := func(at time.Time, why cause) bool {
		if at.After(t) {
			nap = min(nap, at.Sub(t))
			return false
		}
		return m.ctx.Err() == nil && m.count(func(j *job) bool { return !j.ended && j.cause == why }) == 0
	}
	for name, p := range m.pins {
		if waiting = waiting || p.tries > 0; wayOutReturned && p.tries > 0 {
			p.tries, p.Next = 1, t
		}
		if !p.Next.IsZero() && m.running(name, true) == nil && !m.waitsForCharger(p) && due(p.Next, bySchedule) {
			req := p.Request
			// Also a pin that has never been whole: one dead link must not freeze the rest.
			req.Refresh = p.Files > 0 && m.cfg.Refresh > 0
			m.launch(req, bySchedule)
		}
	}
	var first *queued
	for _, q := range m.queue {
		if waiting = true; wayOutReturned {
			q.tries, q.next = 0, time.Time{}
		}
		if first == nil || q.next.Before(first.next) {
			first = q
		}
	}
	if first != nil && due(first.next, byQueue) {
		m.launch(Request{URLs: []string{first.URL}, Name: first.URL}, byQueue)
	}
	return nap, waiting
}
