package console

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"hopcache/internal/activity"
)

type request struct {
	Time       time.Time `json:"time"`
	Client     string    `json:"client"`
	Local      bool      `json:"local"`
	Method     string    `json:"method"`
	URL        string    `json:"url"`
	Status     int       `json:"status"`
	Source     string    `json:"source"`
	Peer       string    `json:"peer,omitempty"`
	Hops       int       `json:"hops"`
	Stale      bool      `json:"stale"`
	Bytes      int64     `json:"bytes"`
	DurationMS float64   `json:"duration_ms"`
	Trail      []string  `json:"trail"`
}

func (c *console) serveRequests(w http.ResponseWriter, r *http.Request) {
	limit, ok := number(w, r, "limit", 100)
	if !ok {
		return
	}
	text, source := strings.ToLower(r.URL.Query().Get("q")), r.URL.Query().Get("source")
	if source != "" && !slices.Contains(activity.Sources[:], source) {
		fail(w, http.StatusBadRequest, fmt.Sprintf("source must be one of %s, not %q", strings.Join(activity.Sources[:], ", "), source))
		return
	}
	list := []request{}
	for _, e := range c.Recorder.History() {
		if limit > 0 && len(list) == limit {
			break
		}
		shown := withoutPassword(e.URL)
		if source != "" && e.Source != source || !strings.Contains(strings.ToLower(shown), text) {
			continue
		}
		list = append(list, request{
			Time: e.Time, Client: e.Client.String(), Local: e.Local, Method: e.Method, URL: shown, Status: e.Status,
			Source: e.Source, Peer: e.Peer, Hops: e.Hops, Stale: e.Stale, Bytes: e.Bytes,
			DurationMS: float64(e.Duration.Microseconds()) / 1000, Trail: orEmpty(e.Trail),
		})
	}
	reply(w, http.StatusOK, map[string]any{"requests": list})
}

func withoutPassword(raw string) string {
	if u, err := url.Parse(raw); err == nil && u.User != nil {
		return u.Redacted()
	}
	return raw
}

type bucket struct {
	Start    time.Time         `json:"start"`
	Requests map[string]uint64 `json:"requests"`
	Bytes    map[string]int64  `json:"bytes"`
}

func (c *console) serveSeries(w http.ResponseWriter, r *http.Request) {
	span := 5 * time.Minute
	if text := r.URL.Query().Get("span"); text != "" {
		var err error
		if span, err = time.ParseDuration(text); err != nil || span <= 0 {
			fail(w, http.StatusBadRequest, fmt.Sprintf("span must be a length of time such as 5m, 1h or 24h, not %q", text))
			return
		}
	}
	series, step := c.Recorder.Series(span)
	buckets := make([]bucket, len(series))
	for i, b := range series {
		buckets[i] = bucket{b.Start, map[string]uint64{}, map[string]int64{}}
		for k, source := range activity.Sources {
			if b.Requests[k] > 0 {
				buckets[i].Requests[source], buckets[i].Bytes[source] = b.Requests[k], b.Bytes[k]
			}
		}
	}
	reply(w, http.StatusOK, map[string]any{"step_seconds": step.Seconds(), "buckets": buckets})
}
