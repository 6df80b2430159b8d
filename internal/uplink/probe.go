package uplink

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"
)

const (
	probeTimeout = 5 * time.Second
	// failureLife is how long a failed probe stands. One that passed is never
	// reused, or a portal that has just closed would get its page cached.
	failureLife = time.Second
	// probeWhileBusy is how often an uplink in use is probed, since a portal
	// may close at any time. An idle one is not probed at all.
	probeWhileBusy = time.Minute
)

// Captive reports whether the probe fails now, in which case what seems to
// come from an origin may be a portal's. It is false without a probe URL.
func (u *Uplink) Captive(ctx context.Context) bool {
	if u.cfg.ProbeURL == "" || u.cfg.Mode == modeOff {
		return false
	}
	select {
	case result := <-u.probes.DoChan("", func() (any, error) { return u.probe(), nil }):
		return !result.Val.(bool)
	case <-ctx.Done():
		return true
	}
}

func (u *Uplink) probe() (ok bool) {
	u.mu.Lock()
	justFailed := !u.probeOK && time.Since(u.probedAt) < failureLife
	u.mu.Unlock()
	if justFailed {
		return false
	}
	heard := u.heard.Load()
	ok, err := u.fetchProbe()

	u.mu.Lock()
	defer u.mu.Unlock()
	u.probeOK, u.probedAt, u.probeDue = ok, time.Now(), false
	u.captive = !ok && (err == nil || errors.As(err, new(*tls.CertificateVerificationError)))
	switch {
	case ok:
		u.set(true, "the probe passes")
	case u.captive:
		u.set(false, "the probe got a wrong answer: this looks like a captive portal")
	case u.heard.Load() == heard && !refused(err) && u.up:
		u.set(false, "the probe got no answer")
	}
	return ok
}

// fetchProbe reports whether the probe's answer is one that no portal gives.
func (u *Uplink) fetchProbe() (bool, error) {
	ctx, cancel := context.WithTimeout(u.ctx, probeTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, u.cfg.ProbeURL, nil)
	if err != nil {
		return false, err
	}
	req.Header.Set("Cache-Control", "no-cache, no-store") // a parent must not answer for the origin
	req.Close = true                                      // portals let connections made earlier live on
	resp, err := u.RoundTrip(req)
	if err != nil {
		return false, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return resp.StatusCode == http.StatusNoContent, nil
	}
	if resp.TLS != nil {
		return true, nil
	}
	head, err := io.ReadAll(io.LimitReader(resp.Body, 512))
	if err != nil {
		return false, err
	}
	html := len(head) > 0 && strings.Contains(strings.ToLower(resp.Header.Get("Content-Type"))+http.DetectContentType(head), "html")
	return !html, nil
}
