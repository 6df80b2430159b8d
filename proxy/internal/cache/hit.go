package cache

import (
	"bytes"
	"net/http"
	"sync"
	"time"

	"hopcache/internal/edition"
	"hopcache/internal/hitio"
	"hopcache/internal/store"
	"hopcache/proxy/httpcache"
	"hopcache/proxy/internal/exchange"
)

// maxFromDisk is the most that a Hit takes from a body that is not in memory. It
// is all verified before the first byte is sent. A longer answer gains little
// from the shortcut, and Answer can mend it if it proves damaged on the way.
const maxFromDisk = 256 << 10

var diskBuffers = sync.Pool{New: func() any { return new([maxFromDisk]byte) }}

// Hit is an answer that needs nothing but stored bytes.
type Hit struct {
	exchange.Result
	Code   int    // It is 200, 206 or 304.
	Fields []byte // These are the stored header's lines, in HTTP/1.
	Age    time.Duration
	Span   httpcache.Span // This is the part of the body to send.

	from   *storedResponse
	files  *hitio.Files
	whole  []byte // It is set if the body is in memory.
	buffer *[maxFromDisk]byte
}

// Hit returns what Answer would, if that is a fresh stored response as it
// stands, one range of it, or a 304. It makes no http.Response, and asks no other machine.
func (c *Cache) Hit(req *exchange.Request) (h Hit, ok bool) {
	if c.Ladder.Admit(req) != nil || !req.Cacheable() {
		return h, false
	}
	if a, verdict := c.resolve(req); verdict == edition.Found && a.Plain {
		return c.hitFromEdition(a, req)
	} else if verdict != edition.Outside {
		return h, false
	}
	t := transaction{Cache: c, req: req}
	copies := t.copies()
	if copies == nil || !copies[0].Satisfies(req.Directives) {
		return h, false
	}
	if h, ok = c.hitFrom(copies[0], req); ok {
		t.Result = h.Result
		t.answered(h.Code)
		c.store.Touch(req.ID)
	}
	return h, ok
}

// hitFromEdition sends an edition's header with the body that it names, as one stored response.
func (c *Cache) hitFromEdition(a edition.Answer, req *exchange.Request) (h Hit, ok bool) {
	reply, entry := a.Reply, c.Editions.Stored(a.Reply)
	if entry == nil {
		return h, false
	}
	m, _ := reply.Memo.Load().(*memo)
	if m == nil {
		m = newMemo(&store.Meta{Status: reply.Status, Header: reply.Header, Size: reply.Body.Size})
		reply.Memo.Store(m)
	}
	h, ok = c.hitFrom(&storedResponse{memo: m, entry: entry, match: httpcache.Verbatim}, req)
	if h.Status = (exchange.CacheStatus{Edition: a.Edition, From: h.Status.From}); ok && h.Span.Start == 0 {
		c.store.Touch(reply.ID)
	}
	return h, ok
}

func (c *Cache) hitFrom(s *storedResponse, req *exchange.Request) (h Hit, ok bool) {
	if s.meta.Status != http.StatusOK || s.match != httpcache.Verbatim || s.meta.Size < 0 || !s.entry.Complete() {
		return h, false
	}
	fields, untyped := s.fields()
	h = Hit{Result: exchange.Result{Status: s.hit(), Stored: s.meta}, Fields: fields, Age: s.Age, from: s, files: &c.files}
	var spans []httpcache.Span
	if h.Code, spans = s.selection(req, s.meta.Header); h.Code == http.StatusNotModified {
		h.Fields = fields[:untyped]
		return h, true
	} else if len(spans) != 1 || h.Code == http.StatusPartialContent && s.meta.Header["Content-Range"] != nil {
		return h, false // The stored field would stand beside the range's own.
	}
	h.Span = spans[0]
	h.whole, ok = s.entry.Bytes()
	return h, ok || h.Span.End-h.Span.Start <= maxFromDisk
}

// File counts a send of the body. It returns a file to send it from, if it is in such demand as to have one.
func (h *Hit) File() hitio.File {
	entry := h.from.entry
	return h.files.Lend(&h.from.demand, h.Span.End-h.Span.Start, h.whole, func() hitio.File {
		if direct, err := entry.OpenDirect(); err == nil {
			return direct
		}
		return nil
	})
}

// Bytes returns the bytes of Span, which last until Release.
func (h *Hit) Bytes() ([]byte, error) {
	if h.whole != nil || h.Span.End == 0 {
		return h.whole[h.Span.Start:h.Span.End], nil
	}
	body, err := h.from.entry.Open()
	if err != nil {
		return nil, err
	}
	defer func() { _ = body.Close() }()
	h.buffer = diskBuffers.Get().(*[maxFromDisk]byte)
	n, err := body.ReadAt(h.buffer[:h.Span.End-h.Span.Start], h.Span.Start)
	return h.buffer[:n], err
}

// Release ends the use of what Bytes returned.
func (h *Hit) Release() {
	if h.buffer != nil {
		diskBuffers.Put(h.buffer)
	}
}

// encodeFields writes a stored header as a client gets it. Content-Type comes
// last, after the first untyped bytes, since a 304 goes without it.
func encodeFields(h http.Header) (fields []byte, untyped int) {
	var b bytes.Buffer
	_ = h.WriteSubset(&b, map[string]bool{exchange.FieldPrivate: true, exchange.FieldCORS: true, "Content-Type": true})
	untyped = b.Len()
	_ = http.Header{"Content-Type": h["Content-Type"]}.Write(&b)
	return b.Bytes(), untyped
}
