package prefetch

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"hopcache/internal/datadir"
)

const stateVersion = 1

// state is the file's content. Which objects a pin holds is the store's to keep.
type state struct {
	Version int       `json:"version"`
	Pins    []pinned  `json:"pins"`
	Queue   []Queued  `json:"queue"`
	Jobs    []Request `json:"jobs"` // asked for and not finished
}

// load returns the unfinished jobs. A damaged file is set aside, and
// [Manager.reconcile] then recovers the pins from the store.
func (m *Manager) load() ([]Request, error) {
	data, err := os.ReadFile(m.cfg.File)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var s state
	if err == nil {
		err = json.Unmarshal(data, &s)
	}
	if s.Version > stateVersion {
		return nil, fmt.Errorf("%s was written by a newer hopcache; upgrade, or delete the file", m.cfg.File)
	}
	if err != nil {
		m.cfg.Log.Warn().Err(err).Str("file", m.cfg.File).Msg("the list of pins and queued pages is damaged, and is set aside")
		_ = os.Rename(m.cfg.File, m.cfg.File+".damaged")
		return nil, nil
	}
	for _, p := range s.Pins {
		m.pins[p.Name] = &p
	}
	for _, q := range s.Queue {
		m.queue = append(m.queue, &queued{Queued: q})
	}
	return s.Jobs, nil
}

// save writes the file if its content has changed. The caller holds mu.
func (m *Manager) save() {
	s := state{Version: stateVersion}
	for _, name := range slices.Sorted(maps.Keys(m.pins)) {
		p := *m.pins[name]
		if p.tries > 0 {
			p.Next = time.Unix(0, 0).UTC() // due at the next start, and the same after each retry
		}
		s.Pins = append(s.Pins, p)
	}
	for _, q := range m.queue {
		s.Queue = append(s.Queue, Queued{URL: q.URL, Added: q.Added})
	}
	for _, j := range m.jobs {
		if !j.ended && j.cause == byUser {
			s.Jobs = append(s.Jobs, j.asked)
		}
	}
	data, err := json.Marshal(s)
	if sum := sha256.Sum256(data); err == nil && sum != m.saved {
		if err = datadir.WriteFile(m.cfg.File, data); err == nil {
			m.saved = sum
		}
	}
	if err != nil {
		// The work goes on; only a restart would lose it.
		m.cfg.Log.Warn().Err(err).Msg("cannot save the list of pins and queued pages")
	}
}
