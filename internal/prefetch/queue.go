package prefetch

import (
	"fmt"
	"slices"
	"time"
)

type queued struct {
	Queued
	tries int
	next  time.Time // zero: now
}

// Enqueue notes a page to fetch, with its assets, when a way out returns.
func (m *Manager) Enqueue(url string) error {
	url, err := cleanURL(url)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.queueIndex(url) >= 0 {
		return nil
	}
	if len(m.queue) >= maxQueue {
		return fmt.Errorf("%w: the queue holds %d pages; remove some in the console", ErrBusy, maxQueue)
	}
	m.queue = append(m.queue, &queued{Queued: Queued{URL: url, Added: now()}})
	m.save()
	m.signal()
	return nil
}

// Dequeue takes a page off the queue, and reports whether it was there.
func (m *Manager) Dequeue(url string) bool {
	url, _ = cleanURL(url)
	m.mu.Lock()
	defer m.mu.Unlock()
	i := m.queueIndex(url)
	if i >= 0 {
		m.queue = slices.Delete(m.queue, i, i+1)
		m.save()
	}
	return i >= 0
}

// Queue returns the waiting pages, the oldest first.
func (m *Manager) Queue() []Queued {
	m.mu.Lock()
	defer m.mu.Unlock()
	queue := make([]Queued, len(m.queue))
	for i, q := range m.queue {
		queue[i] = q.Queued
	}
	return queue
}

func (m *Manager) queueIndex(url string) int {
	return slices.IndexFunc(m.queue, func(q *queued) bool { return q.URL == url })
}

// assetTries is how often a page that has arrived is tried for its last assets.
const assetTries = 8

// finishQueued drops a page once it is fetched or never can be. The caller holds mu.
func (m *Manager) finishQueued(j Job, retry bool) {
	i := m.queueIndex(j.Name)
	if i < 0 {
		return
	}
	q := m.queue[i]
	if q.tries++; !retry || j.State == Done || j.Files > 0 && q.tries >= assetTries {
		m.queue = slices.Delete(m.queue, i, i+1)
		return
	}
	q.Error, q.next = j.Error, j.Finished.Add(backoff(q.tries, j.Files > 0))
}
