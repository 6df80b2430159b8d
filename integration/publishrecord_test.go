package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"strings"
	"testing"
	"time"

	"hopcache/internal/browser"
	"hopcache/internal/publish"
	"hopcache/internal/testnet"
)

// recordWith publishes with --record, and lends the job a client in the place of
// a browser. walk is the operator at its window; the other errands find nothing.
func (m museum) recordWith(req publish.Request, walk func(*http.Client)) (job publish.Job) {
	m.Helper()
	api := &http.Client{Transport: &http.Transport{DialContext: m.host.DialContext, DisableKeepAlives: true}}
	call := func(method, route string, body io.Reader) (io.ReadCloser, error) {
		request, _ := http.NewRequest(method, m.admin.URL()+"/api/publish"+route, body)
		request.Header.Set("Content-Type", "application/json")
		resp, err := api.Do(request)
		if err != nil {
			return nil, err
		}
		return resp.Body, nil
	}
	post := func(route string, in, out any) {
		data, _ := json.Marshal(in)
		reply, err := call(http.MethodPost, route, bytes.NewReader(data))
		if err != nil || json.NewDecoder(reply).Decode(out) != nil {
			m.Fatalf("POST %s: %v", route, err)
		}
		reply.Close()
	}
	req.URL, req.Record, req.Lend = m.url, true, true
	post("", req, &job)
	route := "/" + job.ID
	jar, _ := cookiejar.New(nil)
	window := &http.Client{Jar: jar, Transport: publish.RelayTransport(func(_ context.Context, request io.Reader) (io.ReadCloser, error) {
		return call(http.MethodPut, route+"/request", request)
	})}
	testnet.Wait(m, time.Minute, "the job to end", func() bool {
		job = publish.Job{}
		if err := m.admin.API("/api/publish"+route, &job); err != nil {
			m.Fatal(err)
		}
		if job.Errand != nil {
			if job.Errand.Watch {
				walk(window)
			}
			post(route+"/answer", browser.Answer{Serial: job.Errand.Serial}, new(any))
		}
		return job.State != publish.Running
	})
	if job.State != publish.Done {
		m.Fatalf("%+v", job)
	}
	return job
}

func TestRecordingAndLogins(t *testing.T) {
	m := newMuseum(t, plainGuide)
	m.site.set("/puzzle.html", `<!doctype html><img src="/prize.jpg">`)
	m.site.set("/prize.jpg", "a prize")
	m.site.handle("/login", func(w http.ResponseWriter, r *http.Request) {
		if r.PostFormValue("password") == "secret" {
			http.SetCookie(w, &http.Cookie{Name: "session", Value: "curator"})
		}
	})
	m.site.handle("/stores.html", func(w http.ResponseWriter, r *http.Request) {
		if _, err := r.Cookie("session"); err != nil {
			w.WriteHeader(http.StatusForbidden)
		}
		fmt.Fprint(w, "The stores")
	})
	walk := func(window *http.Client) {
		for _, path := range []string{"puzzle.html", "stores.html", "login", "stores.html"} {
			req, _ := http.NewRequest(http.MethodGet, m.url+path, nil)
			if path == "login" {
				req, _ = http.NewRequest(http.MethodPost, m.url+path, strings.NewReader("password=secret"))
				req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
			}
			req.Header.Set("Sec-Fetch-Dest", "document")
			resp, err := window.Do(req)
			if err != nil {
				t.Fatal(err)
			}
			resp.Body.Close()
		}
	}

	job := m.recordWith(publish.Request{}, walk)
	wantInOutput(t, fmt.Sprint(job.Problems), "--credentials 127.0.0.1", m.url+"stores.html")
	if hits := m.origin.Hits("/login"); hits > 0 {
		t.Error("a form was sent to the site, though nobody named it")
	}
	m.tabletHas(1, "/prize.jpg", "a prize")

	m.recordWith(publish.Request{Credentials: []string{"127.0.0.1"}}, walk)
	if r := m.tabletHas(2, "/stores.html", "The stores"); r.Header["Set-Cookie"] != nil {
		t.Errorf("the edition sets %v", r.Header["Set-Cookie"])
	}

	// What was recorded is remembered, and the login is not.
	wantInOutput(t, m.publish(), "1 removed", "- "+m.url+"stores.html")
	m.tabletHas(3, "/prize.jpg", "a prize")
	wantInOutput(t, m.publish("--forget"), "- "+m.url+"puzzle.html")
}
