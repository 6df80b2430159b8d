package integration

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"hopcache/internal/ca"
	"hopcache/internal/store"
	"hopcache/internal/testnet"
)

// relayedWeb is a tablet, a relay and a base station in a row. All intercept
// guide.test, and trust the origin that serves it.
type relayedWeb struct {
	radio               *testnet.Radio
	inet                *testnet.Internet
	plain, secure       *testnet.Origin
	tablet, relay, base *testnet.Node
	trust               string // the tablet's CA
}

func newRelayedWeb(t *testing.T, site http.Handler, settings ...string) relayedWeb {
	t.Helper()
	w := relayedWeb{radio: testnet.NewRadio(t, testnet.DualStack), inet: testnet.NewInternet(t)}
	hosts := w.radio.Add("tablet", "relay", "base")
	w.radio.Chain(hosts...)
	w.inet.Connect(hosts[2], testnet.DefaultRoute)
	w.plain, w.secure = w.inet.StartOriginAt(w.inet.IP+":80", site), w.inet.StartTLSOrigin("guide.test", site)
	nodes := testnet.StartNodes(hosts, append(settings, w.inet.StartDNS(), "https.intercept=guide.test", "https.extra_roots="+w.secure.RootFile)...)
	w.tablet, w.relay, w.base = nodes[0], nodes[1], nodes[2]
	w.tablet.WaitBase("base")
	w.relay.WaitBase("base")
	w.trust = exportCA(t, w.tablet)
	return w
}

func TestCaptureShowsNothingInClear(t *testing.T) {
	t.Parallel()
	secrets := map[string]string{}
	for _, kind := range []string{"host", "path", "cookie", "new cookie", "upload", "body"} {
		secrets[kind] = strings.ToLower(rand.Text())
	}
	path, body, newCookie := "/"+secrets["path"], []byte(secrets["body"]), "new="+secrets["new cookie"]
	site := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "public, max-age=600")
		w.Header().Set("Set-Cookie", newCookie)
		_, _ = w.Write(body)
	})
	url := "http://" + secrets["host"] + ".test" + path
	cookie, upload := []string{"--cookie", "id=" + secrets["cookie"]}, []string{"--data", secrets["upload"]}
	visible := func(frames [][]byte) (kinds []string) {
		for kind, secret := range secrets {
			if slices.ContainsFunc(frames, func(f []byte) bool { return bytes.Contains(f, []byte(secret)) }) {
				kinds = append(kinds, kind)
			}
		}
		return kinds
	}
	w := newRelayedWeb(t, site)

	// The control: the same exchange, over the same radio, without hopcache.
	bare := w.relay.Host.StartOrigin(site)
	stop := w.radio.Capture()
	w.tablet.Host.Curl(url, slices.Concat(cookie, upload, []string{"--connect-to", "::" + bare.Addr})...).Want(t, 200, "")
	if kinds := visible(stop()); len(kinds) != len(secrets) {
		t.Fatalf("without hopcache the capture shows only %q", kinds)
	}

	id := store.IDOf(url)
	secrets["unkeyed hash of the URL"] = string(id[:8])
	stop = w.radio.Capture()
	w.tablet.Curl(url, cookie...).Want(t, 200, "base").WantBody(t, body)
	w.relay.Curl(url, cookie...).Want(t, 200, "").WantBody(t, body)
	w.tablet.Curl(url, upload...).Want(t, 200, "base").WantBody(t, body)
	w.tablet.Curl(url, append(cookie, "--proxytunnel")...).Want(t, 200, "").WantBody(t, body)
	w.tablet.Curl(w.secure.URL+path, append(cookie, "--cacert", w.trust)...).Want(t, 200, "base").WantBody(t, body)
	w.relay.Curl(w.secure.URL+path, "--cacert", exportCA(t, w.relay)).Want(t, 200, "zone").WantBody(t, body)
	frames := stop()
	if kinds := visible(frames); kinds != nil || len(frames) == 0 {
		t.Errorf("%d frames show %q", len(frames), kinds)
	}
}

func TestRelaysNeverHoldInterceptedCredentials(t *testing.T) {
	t.Parallel()
	// The origin holds each request while the nodes' memory is searched.
	arrived, release := make(chan string), make(chan struct{})
	w := newRelayedWeb(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/shared.png" {
			form, _ := io.ReadAll(r.Body)
			arrived <- fmt.Sprint(r.Header, string(form))
			<-release
		}
		testnet.Objects.ServeHTTP(w, r)
	}), "log.level=debug")
	holders := func(secret string) (names []string) {
		for _, n := range []*testnet.Node{w.tablet, w.relay, w.base} {
			if memoryHolds(t, n.Pid, secret) || strings.Contains(n.Output(), secret) {
				names = append(names, n.Name)
			}
		}
		return names
	}

	secret := rand.Text()
	w.relay.Curl(w.secure.URL+"/shared.png", "--cacert", exportCA(t, w.relay)).Want(t, 200, "base")
	w.tablet.Curl(w.secure.URL+"/shared.png", "--cacert", w.trust, "--cookie", "id="+secret).Want(t, 200, "zone")
	during := func(url string, args ...string) []string {
		t.Helper()
		done := make(chan *testnet.Response, 1)
		go func() { done <- w.tablet.Curl(url, append(args, "--cacert", w.trust)...) }()
		select {
		case r := <-done:
			t.Fatalf("the origin was not asked: %v", r)
		case request := <-arrived:
			if !strings.Contains(request, secret) {
				t.Errorf("the origin got no credentials: %s", request)
			}
		}
		names := holders(secret)
		release <- struct{}{}
		(<-done).Want(t, 200, "base")
		return names
	}
	for i, credentials := range [][]string{{"--cookie", "id=" + secret}, {"--oauth2-bearer", secret}, {"--data", "password=" + secret}} {
		if names := during(fmt.Sprint(w.secure.URL, "/", i), credentials...); slices.Contains(names, "relay") || slices.Contains(names, "base") {
			t.Errorf("with %s, the secret is held by %v", credentials[0], names)
		}
	}
	// The control: a base station has to read plain HTTP.
	if names := during(w.plain.URL, "--cookie", "id="+secret); !slices.Contains(names, "base") {
		t.Errorf("the search finds a plain request's cookie only in %v", names)
	}
}

// memoryHolds searches the writable memory of one of the test's own nodes.
func memoryHolds(t *testing.T, pid int, secret string) bool {
	t.Helper()
	regions, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	memory, openErr := os.Open(fmt.Sprintf("/proc/%d/mem", pid))
	if err != nil || openErr != nil {
		testnet.Unavailable(t, "cannot read a node's memory: %v, %v", err, openErr)
	}
	defer memory.Close()
	buf := make([]byte, 1<<20)
	for line := range strings.Lines(string(regions)) {
		var start, end int64
		var access string
		// Only the race detector's own tables are over a gibibyte.
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &access); err != nil || access != "rw-p" || end-start > 1<<30 {
			continue
		}
		for at := start; at < end; at += int64(len(buf) - len(secret)) {
			n, _ := memory.ReadAt(buf[:min(int64(len(buf)), end-at)], at) // a region may go meanwhile
			if bytes.Contains(buf[:n], []byte(secret)) {
				return true
			}
		}
	}
	return false
}

func TestOnlyListedHostsAreInterceptedAndOriginsAreVerified(t *testing.T) {
	t.Parallel()
	w := newRelayedWeb(t, testnet.Objects)
	for _, n := range []*testnet.Node{w.tablet, w.base} {
		trust := exportCA(t, n)

		// Trusting the origin's root alone, curl has seen the origin's own certificate.
		unlisted := w.inet.StartTLSOrigin("bank.test", testnet.Objects)
		for range 2 {
			r := n.Curl(unlisted.URL+"/a", "--cacert", unlisted.RootFile).Want(t, 200, "").WantBody(t, testnet.Body("/a", 1024))
			if r.Header.Get("Via")+r.Header.Get("Cache-Status") != "" {
				t.Errorf("%s touched a tunnelled response: %v", n.Name, r.Header)
			}
		}
		if hits := unlisted.Hits("/a"); hits != 2 {
			t.Errorf("%d of 2 tunnelled requests reached the origin", hits)
		}

		impostor := w.inet.StartTLSOrigin("guide.test", testnet.Objects)
		r := n.Curl(impostor.URL+"/a", "--cacert", trust).Want(t, http.StatusBadGateway, "")
		if !bytes.Contains(r.Body, []byte("certificate")) || impostor.Hits("/a") != 0 {
			t.Errorf("an origin with an unknown root got %d requests, and the client %v", impostor.Hits("/a"), r)
		}
	}
	const untrusted = 60
	if r := w.base.Curl(w.secure.URL, "--cacert", w.trust); r.Exit != untrusted {
		t.Errorf("one device's CA vouches for another device: %v", r)
	}
}

func TestFleetCAServesEveryDevice(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	fleet, err := ca.Open(ca.Config{Dir: dir, Hosts: []string{"guide.test"}, Name: "fleet"})
	if err != nil {
		t.Fatal(err)
	}
	w := newRelayedWeb(t, testnet.Objects, "https.ca_cert="+fleet.Path(), "https.ca_key="+filepath.Join(dir, "ca-key.pem"))
	w.tablet.Curl(w.secure.URL+"/a", "--cacert", fleet.Path()).Want(t, 200, "base")
	w.secure.Stop()
	w.relay.Curl(w.secure.URL+"/a", "--cacert", w.trust).Want(t, 200, "zone").WantBody(t, testnet.Body("/a", 1024))
}
