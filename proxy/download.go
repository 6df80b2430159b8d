package proxy

import (
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"hopcache/internal/store"
)

const (
	// lookahead is how far a source may be short of a reader and still be waited
	// for: reading through that much costs less than a new request.
	lookahead = 256 << 10
	// A source that has lost its readers is finished if it has no more than
	// smallRest bytes left and gives them within finishWait.
	smallRest  = 256 << 10
	finishWait = 10 * time.Second
	// maxOpenEnded caps a body with no length and no lifetime, which may be a
	// live feed that would push everything else out of the cache.
	maxOpenEnded = 16 << 20
)

// downloads are the incomplete entries that are being read.
//
// A download has no goroutine. The reader that first needs a byte pulls it from
// a source and writes it to the store, where the others find it. So it runs at
// the pace of its fastest reader, and a slow one holds nobody back.
type downloads struct {
	mu     sync.Mutex // guards every download and source; never held over I/O
	active map[store.ID][]*download
}

type download struct {
	entry   *store.Entry
	readers []*reader
	sources []*source
	changed chan struct{} // closed and replaced when a source moves or goes
	refused bool          // the store takes no more
	broken  error         // why a source failed for good
}

// source is a stream on its way into the store.
type source struct {
	stream    *stream
	writer    *store.Writer
	pos, end  int64 // the stream's, as of its last pull
	busy      bool  // somebody is pulling, and owns stream and writer
	abandoned bool  // no reader wanted it when last looked at
	closed    bool
}

func (src *source) reaches(pos int64) bool {
	return src.pos <= pos && pos-src.pos <= lookahead && (src.end < 0 || pos < src.end)
}

func (d *download) notify() {
	close(d.changed)
	d.changed = make(chan struct{})
}

// sourceFor returns a source that will bring the byte at pos. A peer that
// resumes gets none that may itself be waiting for that peer.
func (d *download) sourceFor(pos int64, resuming bool) *source {
	for _, src := range d.sources {
		if src.reaches(pos) && (!resuming || src.stream.independent.Load()) {
			return src
		}
	}
	return nil
}

func (ds *downloads) join(r *reader) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	id := r.x.id
	i := slices.IndexFunc(ds.active[id], func(d *download) bool { return d.entry == r.c.entry })
	if i < 0 {
		if ds.active == nil {
			ds.active = make(map[store.ID][]*download)
		}
		i = len(ds.active[id])
		ds.active[id] = append(ds.active[id], &download{entry: r.c.entry, changed: make(chan struct{})})
	}
	r.d = ds.active[id][i]
	r.d.readers = append(r.d.readers, r)
}

// part removes r from its download. It returns the sources that nobody else
// needs: those worth finishing, and those to close.
func (ds *downloads) part(r *reader) (finish, drop []*source) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d := r.d
	d.readers = slices.DeleteFunc(d.readers, func(other *reader) bool { return other == r })
	for _, src := range d.sources {
		if slices.ContainsFunc(d.readers, func(other *reader) bool { return other.needs(src) }) {
			continue
		}
		if !src.abandoned && src.end-src.pos <= smallRest && d.entry.Meta().Lifetime > 0 {
			finish = append(finish, src)
		} else {
			drop = append(drop, src)
		}
		src.abandoned = true
	}
	if len(d.readers) == 0 && finish == nil {
		id := r.x.id
		if ds.active[id] = slices.DeleteFunc(ds.active[id], func(other *download) bool { return other == d }); len(ds.active[id]) == 0 {
			delete(ds.active, id)
		}
	}
	return finish, drop
}

// close ends src. If somebody is pulling from it, that wakes them to do the rest.
func (ds *downloads) close(d *download, src *source) {
	ds.mu.Lock()
	idle := !src.busy && !src.closed
	src.closed = true
	d.sources = slices.DeleteFunc(d.sources, func(other *source) bool { return other == src })
	d.notify()
	ds.mu.Unlock()
	_ = src.stream.Close()
	if idle {
		_ = src.writer.Close()
	}
}

// arriving returns a shareable entry of id whose byte at offset is on its way.
func (ds *downloads) arriving(id store.ID, offset int64) *store.Entry {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for _, d := range ds.active[id] {
		if len(d.sources) > 0 && (d.sourceFor(offset, false) != nil || d.entry.Extent(offset) > 0) {
			return d.entry
		}
	}
	return nil
}

// pull moves one piece from src, which the caller has marked busy, into the
// store and into b. If the store refuses it, the stream is the caller's to keep.
func (p *Proxy) pull(r *reader, src *source, b []byte) (n int, kept *stream, err error) {
	s, d := src.stream, r.d
	n, err = s.Read(b)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	var refusal error
	if s.size < 0 && s.pos > maxOpenEnded && r.c.Lifetime == 0 && !p.cfg.Store.Pinned(r.x.id) {
		refusal = store.ErrTooLarge
	} else if n > 0 {
		_, refusal = src.writer.Write(b[:n])
	}
	if refusal == nil && s.done() && s.size <= 0 {
		refusal = src.writer.Finish()
	}
	if errors.Is(err, errChanged) {
		d.entry.Remove()
	}

	p.downloads.mu.Lock()
	over := err != nil || refusal != nil || s.done() || src.closed
	src.pos, src.end, src.busy = s.pos, s.end, false
	d.refused = d.refused || refusal != nil
	if err != nil && !src.closed {
		d.broken = err
	}
	usable := !src.closed
	if over {
		src.closed = true
		d.sources = slices.DeleteFunc(d.sources, func(other *source) bool { return other == src })
	}
	d.notify()
	p.downloads.mu.Unlock()

	if !over {
		return n, nil, nil
	}
	_ = src.writer.Close()
	if refusal != nil && usable {
		return n, s, nil
	}
	_ = s.Close()
	return n, nil, err
}
