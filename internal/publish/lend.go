package publish

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"

	"hopcache/internal/browser"
)

// send has an errand done, by the caller's browser or by the node's own.
// transport answers the browser meanwhile.
func (r *run) send(ctx context.Context, own *browser.Lender, e browser.Errand, transport http.RoundTripper) (browser.Answer, error) {
	r.update(func(j *Job) {
		r.errands++
		e.Serial, r.transport = r.errands, transport
		if r.req.Lend {
			j.Errand = &e
		}
	})
	if r.req.Lend {
		return await(ctx, r, r.answers)
	}
	if own.Path == "" {
		path, err := browser.Find(r.Settings().Prefetch.Browser)
		if err != nil {
			return browser.Answer{Error: err.Error(), Unstarted: true}, nil
		}
		*own = browser.Lender{Path: path, Transport: r, Unfiltered: true}
	}
	return own.Do(ctx, e), ctx.Err()
}

// RoundTrip answers a request of the job's browser.
func (r *run) RoundTrip(req *http.Request) (*http.Response, error) {
	r.mu.Lock()
	transport := r.transport
	r.mu.Unlock()
	if transport == nil {
		return nil, ErrNoJob
	}
	return transport.RoundTrip(req)
}

// Answer takes what a lent browser has found.
func (m *Manager) Answer(id string, a browser.Answer) (err error) {
	r := m.find(id)
	if r == nil {
		return ErrNoJob
	}
	r.update(func(j *Job) {
		if j.Errand == nil || j.Errand.Serial != a.Serial {
			err = ErrNoJob
			return
		}
		j.Errand = nil
		r.answers <- a
	})
	return err
}

// Relay answers a lent browser's request, which in holds as [RelayTransport] wrote it.
func (m *Manager) Relay(ctx context.Context, id string, in io.Reader) (*http.Response, error) {
	r := m.find(id)
	if r == nil {
		return nil, ErrNoJob
	}
	buffered := bufio.NewReader(in)
	address, err := buffered.ReadString('\n')
	if err != nil {
		return nil, err
	}
	req, err := http.ReadRequest(buffered)
	if err != nil {
		return nil, err
	}
	if req.URL, err = url.Parse(address[:len(address)-1]); err != nil {
		return nil, err
	}
	req.Host, req.RequestURI = req.URL.Host, ""
	return r.RoundTrip(req.WithContext(ctx))
}

// A RelayTransport carries a lent browser's requests to the node. It is called
// with each request as the body for the node's route, and returns the body of
// that route's reply, which is a whole HTTP response.
type RelayTransport func(ctx context.Context, request io.Reader) (io.ReadCloser, error)

// RoundTrip implements [http.RoundTripper].
func (call RelayTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	message := bytes.NewBufferString(req.URL.String() + "\n")
	if err := req.Write(message); err != nil {
		return nil, err
	}
	reply, err := call(req.Context(), message)
	if err != nil {
		return nil, err
	}
	resp, err := http.ReadResponse(bufio.NewReader(reply), req)
	if err != nil {
		return nil, errors.Join(err, reply.Close())
	}
	resp.Body = readCloser{resp.Body, reply}
	return resp, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}
