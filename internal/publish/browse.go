package publish

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"

	"hopcache/internal/browser"
	"hopcache/internal/edition"
	"hopcache/internal/prefetch"
)

// browsing is a draft's use of a browser.
type browsing struct {
	*draft
	origin *origin
	own    browser.Lender

	// unavailable says why there is no browser, once that is known, and unrun
	// holds what the crawler then could not settle.
	unavailable string
	unrun       []prefetch.Gap
	repeated    bool // The last browser's requests have been sent again.

	visited []browser.Task
}

// A session answers a browser during one errand, and notes what it asks for.
type session struct {
	*browsing
	// index is set for a check, in which the draft alone answers, as on a tablet.
	index *edition.Index
	// attended says that the operator is walking the site.
	attended bool

	noting  sync.Mutex // guards what follows
	asked   []*reply
	missed  []miss
	refused map[string]*ask // requests that might change something, by URL
}

// A miss is a request that a tablet would get no good reply to.
type miss struct {
	*ask
	need need
}

// visit runs an errand. If there turns out to be no browser, that is noted.
func (b *browsing) visit(e browser.Errand, s *session) (browser.Visit, error) {
	if b.unavailable != "" {
		return browser.Visit{}, errors.New(b.unavailable)
	}
	s.browsing, s.refused = b, map[string]*ask{}
	answer, err := b.send(b.ctx, &b.own, e, s)
	if answer.Unstarted {
		b.unavailable = answer.Error
	}
	if err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer.Visit, err
}

// capture walks a page for the crawler, and hands it the data that it cannot
// fetch itself, since that names further files.
func (b *browsing) capture(task browser.Task) (browser.Visit, error) {
	s := &session{}
	v, err := b.visit(browser.Errand{Task: task, Fresh: len(b.visited) == 0}, s)
	if b.unavailable == "" {
		b.visited = append(b.visited, task)
	} else if !b.repeated {
		// What the last edition's browser asked for stands in for the visit.
		b.repeated = true
		for _, address := range b.fetchAgain(b.memo.Browsed) {
			v.Requests = append(v.Requests, browser.Request{Method: http.MethodGet, URL: address})
		}
		b.mu.Lock()
		for _, a := range b.memo.Browsed {
			if r := b.replies[a.id()]; r != nil {
				s.asked = append(s.asked, r)
			}
		}
		b.mu.Unlock()
	}
	v.Posts = nil
	for _, r := range s.replies() {
		<-r.done
		if r.fault == nil && (r.ask.Method == http.MethodPost || strings.Contains(r.ask.URL, "?")) && strings.Contains(r.entry.Header.Get("Content-Type"), "json") {
			v.Data = append(v.Data, b.content(r.entry))
		}
	}
	return v, err
}

// record lets the operator walk the site, and remembers what that asked for.
func (b *browsing) record() error {
	b.progress(Recording, 0, 0)
	s := &session{attended: true}
	_, err := b.visit(browser.Errand{Task: browser.Task{URL: b.req.URL}, Fresh: true, Watch: true}, s)
	known := map[askID]bool{}
	for _, a := range b.memo.Recorded {
		known[a.id()] = true
	}
	for _, m := range s.misses() {
		if id := m.id(); !known[id] && m.need != unneeded {
			known[id], b.memo.Recorded = true, append(b.memo.Recorded, remembered(m.ask))
		}
	}
	if b.unavailable != "" {
		return fmt.Errorf("recording needs Chromium or Chrome, and a screen: %s", b.unavailable)
	}
	return err
}

// remembered returns as much of an ask as is needed to send it again.
func remembered(a *ask) *ask {
	kept := &ask{a.Method, a.URL, http.Header{}, a.Body}
	for name, values := range a.Header {
		if name == "Referer" || name == "Accept" || a.Method == http.MethodPost && (name == "Content-Type" || name == "Origin") {
			kept.Header[name] = values
		}
	}
	return kept
}

func (s *session) replies() []*reply {
	s.noting.Lock()
	defer s.noting.Unlock()
	seen := map[*reply]bool{}
	return slices.DeleteFunc(slices.Clone(s.asked), func(r *reply) bool {
		defer func() { seen[r] = true }()
		return seen[r]
	})
}

func (s *session) misses() []miss {
	s.noting.Lock()
	defer s.noting.Unlock()
	return slices.Clone(s.missed)
}

func (s *session) noteThat(change func()) {
	s.noting.Lock()
	defer s.noting.Unlock()
	change()
}

// RoundTrip answers the browser.
func (s *session) RoundTrip(req *http.Request) (*http.Response, error) {
	a := &ask{Method: req.Method, URL: req.URL.String(), Header: req.Header.Clone()}
	if req.Body != nil {
		var err error
		if a.Body, err = io.ReadAll(req.Body); err != nil {
			return nil, err
		}
		req.Body = io.NopCloser(bytes.NewReader(a.Body))
	}
	if a.Method == http.MethodHead {
		a.Method = http.MethodGet
	}
	reads := s.memo.reads(a)
	switch {
	case s.attended && slices.Contains(s.req.Credentials, req.URL.Hostname()):
		return s.passOn(req, a, reads)
	case req.Method == http.MethodOptions:
		return emptyReply(req, http.StatusOK), nil
	case s.memo.leavesOut(a.URL):
		return emptyReply(req, http.StatusGatewayTimeout), nil
	case !reads:
		s.noteThat(func() { s.refused[a.URL] = a })
		return emptyReply(req, http.StatusOK), nil
	case s.index != nil:
		return s.replay(req, a), nil
	}
	n := needOf(req)
	r, err := s.get(req.Context(), a, n)
	if r != nil {
		s.mark(r, func(r *reply) {
			r.browsed, r.wanted = true, r.wanted || n != unneeded || s.owns(a.URL) && req.URL.Path != "/favicon.ico"
		})
		s.noteThat(func() {
			if s.asked = append(s.asked, r); s.attended {
				s.missed = append(s.missed, miss{a, n})
			}
		})
	}
	switch {
	case err != nil:
		return nil, err
	case r.entry == nil:
		return emptyReply(req, http.StatusGatewayTimeout), nil
	}
	return cmp.Or(s.Editions.PreviewEntry(req, s.req.URL, *r.entry), emptyReply(req, http.StatusGatewayTimeout)), nil
}

// passOn lets the operator sign in to a host. Nothing is stored yet, since the
// same URL gives a form before the login and the guide after it.
func (s *session) passOn(req *http.Request, a *ask, reads bool) (*http.Response, error) {
	resp, err := s.origin.send(req.Context(), a, nil)
	if err == nil && reads && resp.StatusCode/100 == 2 {
		s.noteThat(func() { s.missed = append(s.missed, miss{a, needOf(req)}) })
	}
	return resp, err
}

// replay answers as a tablet with no way out would.
func (s *session) replay(req *http.Request, a *ask) *http.Response {
	resp := s.Editions.Preview(req, s.req.URL, s.index)
	if resp == nil {
		resp = emptyReply(req, http.StatusGatewayTimeout)
	}
	if resp.StatusCode >= 400 && resp.StatusCode != http.StatusRequestedRangeNotSatisfiable {
		s.noteThat(func() { s.missed = append(s.missed, miss{a, needOf(req)}) })
	}
	return resp
}

// emptyReply can be read by a script of any origin, which shows whether it tries.
func emptyReply(req *http.Request, status int) *http.Response {
	const body = "{}"
	resp := &http.Response{
		StatusCode: status, ProtoMajor: 1, ProtoMinor: 1, Request: req, Body: io.NopCloser(strings.NewReader(body)), ContentLength: int64(len(body)),
		Header: http.Header{"Content-Type": {"application/json"}, "Access-Control-Allow-Credentials": {"true"}},
	}
	if status != http.StatusOK {
		resp.Header, resp.Body, resp.ContentLength = http.Header{"Content-Type": {"text/plain"}}, http.NoBody, 0
		return resp
	}
	for allow, asked := range map[string]string{"Origin": "Origin", "Methods": "Access-Control-Request-Method", "Headers": "Access-Control-Request-Headers"} {
		resp.Header.Set("Access-Control-Allow-"+allow, req.Header.Get(asked))
	}
	return resp
}
