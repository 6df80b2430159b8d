package proxy

import (
	"errors"
	"hash/maphash"
	"io"
	"net/http"
	"time"

	"hopcache/peer"
	"hopcache/policy"
	"hopcache/proxy/httpcache"
)

// open finds a source for the rest of the stream.
func (s *stream) open() error {
	deadline := time.Now().Add(resumeWindow)
	for {
		w := s.p.newWalk(s.x, s.question())
		err := s.openOn(w)
		if err == nil {
			return nil
		}
		w.close()
		if errors.Is(err, errChanged) || !s.overAir || time.Now().After(deadline) {
			return err
		}
		select {
		case <-time.After(resumePause):
		case <-s.x.ctx().Done():
			return err
		}
	}
}

func (s *stream) openOn(w *walk) error {
	for {
		r, err := w.next()
		if err != nil {
			return err
		}
		if s.adopt(r) {
			return nil
		}
		r.discard()
		switch {
		case r.kind == peer.StepCache:
			w.report(policy.Miss)
		case r.StatusCode >= http.StatusInternalServerError || s.continues(r):
			w.report(policy.OriginFailed)
		default:
			return errChanged
		}
	}
}

// question asks for what is left; with no strong validator, for all of it again.
func (s *stream) question() question {
	h := s.x.req.Header.Clone()
	dropConditions(h)
	from := s.start
	if validator := httpcache.StrongValidator(s.header); validator != "" && s.status == http.StatusOK {
		from = s.pos
		h.Set("If-Range", validator)
	}
	if from > 0 || s.end != s.size {
		h.Set("Range", httpcache.Range{First: from, Last: max(s.end-1, -1)}.String())
	}
	if coding := httpcache.Coding(s.header); coding != "" {
		h.Set("Accept-Encoding", coding)
	} else {
		h.Set("Accept-Encoding", "identity")
	}
	return question{header: h, cacheable: s.shared, offset: from, resuming: true}
}

// continues reports whether the header of r fits the stream's representation.
func (s *stream) continues(r *reply) bool {
	span, size, ok := r.span()
	status := r.StatusCode
	if status == http.StatusPartialContent {
		status = http.StatusOK
	}
	switch {
	case !ok, status != s.status, size != s.size && size >= 0 && s.size >= 0,
		httpcache.Coding(r.Header) != httpcache.Coding(s.header), span.End >= 0 && span.End <= s.pos:
		return false
	case s.shared && httpcache.Refusal(s.x.req, r.StatusCode, r.Header, true) != "":
		return false
	case s.sum == nil:
		return span.Start <= s.pos && httpcache.StrongValidator(r.Header) == httpcache.StrongValidator(s.header)
	}
	// One response must hold all that was read and all that is left.
	return span.Start <= s.start && size == s.size && span.End >= s.end &&
		r.Header.Get("Content-Type") == s.header.Get("Content-Type") && !httpcache.Contradicts(s.header, r.Header)
}

// adopt makes r the source if it carries the same representation, and skips
// what the stream has already passed on.
func (s *stream) adopt(r *reply) bool {
	if !s.continues(r) {
		return false
	}
	span, size, _ := r.span()
	skip := s.pos - span.Start
	if s.sum != nil {
		skip = s.start - span.Start
	}
	if _, err := io.CopyN(io.Discard, r.Body, skip); err != nil {
		return false
	}
	if s.sum != nil {
		var again maphash.Hash
		again.SetSeed(s.sum.Seed())
		if _, err := io.CopyN(&again, r.Body, s.pos-s.start); err != nil {
			return false
		}
		if again.Sum64() != s.sum.Sum64() {
			r.StatusCode = http.StatusConflict // no longer continues, for openOn
			return false
		}
	}
	if s.end < 0 {
		s.end = size
	}
	r.walk.accept(r)
	s.follow(r, span.End)
	return true
}
