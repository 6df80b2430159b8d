package edition

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"hopcache/internal/datadir"
)

const stateFormat = 1

// savedState is the file that says which editions are served.
type savedState struct {
	Format int          `json:"format"`
	Fleet  string       `json:"fleet"`
	Guides []savedGuide `json:"guides"`
}

type savedGuide struct {
	Current  Head   `json:"current,omitzero"`
	Whole    bool   `json:"whole"`
	Previous Head   `json:"previous,omitzero"`
	History  []Head `json:"history"` // newest first
	// Behind lists the browsers whose open page is of Previous.
	Behind []openPage `json:"behind,omitempty"`
}

func (m *Manager) saveLocked() error {
	state := savedState{Format: stateFormat, Fleet: m.fleet, Guides: []savedGuide{}}
	for _, address := range slices.Sorted(maps.Keys(m.guides)) {
		g := m.guides[address]
		saved := savedGuide{History: g.history}
		if g.current != nil {
			saved.Current, saved.Whole = g.current.head, g.current.wasWhole
		}
		if g.previous != nil {
			saved.Previous, saved.Behind = g.previous.head, m.clients.on(g.previous)
		}
		if len(g.history) > 0 {
			state.Guides = append(state.Guides, saved)
		}
	}
	text, err := json.MarshalIndent(state, "", "\t")
	if err != nil {
		return err
	}
	return datadir.WriteFile(m.cfg.File, append(text, '\n'))
}

// readState refuses only a later format. Without the file, the fleet's heads
// and the store are enough to serve the latest editions again.
func (m *Manager) readState() (state savedState, err error) {
	text, err := os.ReadFile(m.cfg.File)
	if err == nil {
		err = json.Unmarshal(text, &state)
	}
	if state.Format > stateFormat {
		return state, fmt.Errorf("%s has format %d, from a newer hopcache, and this one reads format %d: upgrade hopcache",
			m.cfg.File, state.Format, stateFormat)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		m.cfg.Log.Warn().Err(err).Str("file", m.cfg.File).Msg("cannot read which editions were served; the latest will be")
	}
	if err != nil || state.Fleet != m.fleet {
		return savedState{}, nil
	}
	return state, nil
}

// restoreLocked serves the saved editions again, from the store alone.
func (m *Manager) restoreLocked(state savedState) {
	for _, saved := range state.Guides {
		if len(saved.History) == 0 {
			continue
		}
		g := m.guideLocked(saved.History[0].URL)
		g.latest, g.history, g.state = saved.History[0], saved.History, Filling
		known := map[Ref]*page{}
		restore := func(head Head) *edition {
			if head.withdraws() {
				return nil
			}
			ix, err := m.load(m.ctx, head.Index, known, nil, nil)
			if err != nil {
				m.cfg.Log.Warn().Err(err).Str("guide", g.url).Uint64("edition", head.Number).Msg("the edition's index has been lost")
				return nil
			}
			e := &edition{head: head, index: ix}
			e.pages.add(m.objects.Store, ix.pageRefs()...)
			return e
		}
		if g.current = restore(saved.Current); g.current == nil {
			continue
		}
		g.current.wasWhole = saved.Whole
		m.makeRoomLocked(g, g.current)
		_, lacking := m.lacking(g.current.index)
		g.whole = lacking == 0 && g.current.held
		if g.whole && g.latest == g.current.head {
			g.state = Ready
		}
		if g.previous = restore(saved.Previous); g.previous != nil {
			m.holdLocked(g.previous, true)
			m.keepSpareLocked(g)
			for _, p := range saved.Behind {
				m.clients.navigate(client{p.Addr, p.Agent, g}, visit{edition: g.previous})
			}
		}
	}
	m.serveLocked()
}
