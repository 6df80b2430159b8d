package ca

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
)

func open(t *testing.T, dir string, hosts ...string) *CA {
	t.Helper()
	c, err := Open(Config{Dir: dir, Hosts: hosts, Name: "tablet"})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// verify checks c's certificate for host as a client that trusts c would.
func verify(c *CA, host string, clientClock time.Time) error {
	cert, err := c.Certificate(host)
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(c.PEM())
	_, err = cert.Leaf.Verify(x509.VerifyOptions{DNSName: canonical(host), Roots: roots, CurrentTime: clientClock})
	return err
}

func TestSignsForListedHostsOnly(t *testing.T) {
	c := open(t, t.TempDir(), " Guide.Example. ", "*.cdn.example", "192.0.2.7", "[2001:db8::7]", "musée.example")
	for _, host := range []string{"guide.example", "GUIDE.example.:443", "a.cdn.example", "a.b.cdn.example", "192.0.2.7:8443", "::ffff:192.0.2.7", "[2001:DB8::7]:443", "xn--muse-dpa.example"} {
		if err := verify(c, host, time.Now()); err != nil {
			t.Errorf("%s: %v", host, err)
		}
	}
	for _, host := range []string{"", "www.guide.example", "notguide.example", "guide.example.test", "cdn.example", "xcdn.example", ".cdn.example", "*.cdn.example", "a b.cdn.example", "192.0.2.8"} {
		if _, err := c.Certificate(host); err == nil || c.Intercepts(host) {
			t.Errorf("%q is intercepted", host)
		}
	}
	if key := c.signer.PrivateKey.(*ecdsa.PrivateKey); key.Curve != elliptic.P256() || bytes.Contains(c.PEM(), []byte("PRIVATE")) {
		t.Error("want a P-256 key that is not exported")
	}
}

func TestStolenKeyCannotSignForOtherHosts(t *testing.T) {
	for _, listed := range []string{"guide.example", "192.0.2.7"} {
		c := open(t, t.TempDir(), listed)
		c.patterns = []string{"bank.example", "192.0.2.8", "2001:db8::1"}
		for _, host := range c.patterns {
			var invalid x509.CertificateInvalidError
			if err := verify(c, host, time.Now()); !errors.As(err, &invalid) || invalid.Reason != x509.CANotAuthorizedForThisName {
				t.Errorf("a CA for %s signed for %s: %v", listed, host, err)
			}
		}
	}
}

func TestWrongClocks(t *testing.T) {
	c := open(t, t.TempDir(), "guide.example")
	now := time.Now()
	// The device's browser shares its clock, wherever that jumps.
	for _, clock := range []time.Time{time.Unix(1, 0), now, now.AddDate(30, 0, 0), now} {
		c.now = func() time.Time { return clock }
		if err := verify(c, "guide.example", clock); err != nil {
			t.Errorf("at %v: %v", clock, err)
		}
		if cert, _ := c.Certificate("guide.example"); cert.Leaf.NotBefore.Unix() <= 0 {
			t.Errorf("at %v the certificate starts at %v", clock, cert.Leaf.NotBefore)
		}
	}
	for _, years := range []int{-1, 1} {
		if err := verify(c, "guide.example", now.AddDate(years, 0, 0)); err != nil {
			t.Errorf("a client %d year off: %v", years, err)
		}
	}
	if cert, _ := c.Certificate("guide.example"); cert.Leaf.NotAfter.Sub(cert.Leaf.NotBefore) > 825*24*time.Hour {
		t.Error("Apple's systems would refuse a certificate that lasts so long")
	}
}

func TestLeavesAreKeptWithinABound(t *testing.T) {
	c := open(t, t.TempDir(), "*.cdn.example")
	first, _ := c.Certificate("a.cdn.example")
	if again, _ := c.Certificate("A.cdn.example:443"); again != first {
		t.Error("signed twice for one host")
	}
	for i := range keptLeaves {
		if _, err := c.Certificate(fmt.Sprint(i, ".cdn.example")); err != nil {
			t.Fatal(err)
		}
	}
	if again, _ := c.Certificate("a.cdn.example"); again == first {
		t.Error("the oldest leaf was never dropped")
	}
}

func TestChangedList(t *testing.T) {
	dir := t.TempDir()
	first := open(t, dir, "guide.example", "shop.example")
	if info, err := os.Stat(filepath.Join(dir, keyFile)); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("key file: %v, %v", info, err)
	}
	if c := open(t, dir, "www.guide.example"); c.Fingerprint() != first.Fingerprint() || c.Notice() != "" || c.Intercepts("shop.example") {
		t.Errorf("a list that the CA covers: %s", c.Notice())
	}
	second := open(t, dir, "guide.example", "new.example")
	if second.Fingerprint() == first.Fingerprint() || !strings.Contains(second.Notice(), "new.example") || verify(second, "new.example", time.Now()) != nil {
		t.Errorf("a new host: %s", second.Notice())
	}
	back := open(t, dir, "guide.example", "shop.example")
	if published, _ := os.ReadFile(back.Path()); back.Fingerprint() != first.Fingerprint() || !bytes.Equal(published, first.PEM()) {
		t.Errorf("undoing the change: %s", back.Notice())
	}
}

func TestConcurrentOpensAgree(t *testing.T) {
	dir := t.TempDir()
	var opens sync.WaitGroup
	prints := make([]string, 4)
	for i := range prints {
		opens.Go(func() {
			if c, err := Open(Config{Dir: dir, Hosts: []string{"guide.example"}}); err == nil {
				prints[i] = c.Fingerprint()
			}
		})
	}
	opens.Wait()
	want := open(t, dir, "guide.example").Fingerprint()
	for _, got := range prints {
		if got != want {
			t.Errorf("got CA %q, want %s", got, want)
		}
	}
}

func TestFleetCAAndBadFiles(t *testing.T) {
	dir := t.TempDir()
	fleet, other := open(t, dir, "museum.example"), t.TempDir()
	key := filepath.Join(dir, keyFile)
	c, err := Open(Config{Hosts: []string{"guide.museum.example"}, CertFile: fleet.Path(), KeyFile: key})
	if err != nil || c.Fingerprint() != fleet.Fingerprint() || verify(c, "guide.museum.example", time.Now()) != nil {
		t.Fatalf("the fleet CA is not used: %v", err)
	}

	leaf, _ := fleet.Certificate("museum.example")
	notCA, damaged := filepath.Join(other, "leaf.pem"), filepath.Join(other, keyFile)
	if err := errors.Join(savePair(notCA, *leaf), os.WriteFile(damaged, []byte("junk"), 0o600)); err != nil {
		t.Fatal(err)
	}
	hosts := []string{"museum.example"}
	for want, cfg := range map[string]Config{
		"do not allow shop.example": {Hosts: []string{"shop.example"}, CertFile: fleet.Path(), KeyFile: key},
		"go together":               {Hosts: hosts, CertFile: fleet.Path()},
		"does not match":            {Hosts: hosts, CertFile: fleet.Path(), KeyFile: notCA},
		"not a CA certificate":      {Hosts: hosts, CertFile: notCA, KeyFile: notCA},
		"absent.pem":                {Hosts: hosts, CertFile: filepath.Join(other, "absent.pem"), KeyFile: key},
		"restore it":                {Hosts: hosts, Dir: other},
		"lists no host":             {Dir: dir},
	} {
		if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if kept, _ := os.ReadFile(damaged); string(kept) != "junk" {
		t.Error("a damaged key file was overwritten")
	}

	if _, err := Roots([]string{damaged}); err == nil {
		t.Error("junk passed for a root")
	}
	roots, err := Roots([]string{fleet.Path()})
	if _, verifyErr := leaf.Leaf.Verify(x509.VerifyOptions{Roots: roots}); err != nil || verifyErr != nil {
		t.Errorf("an extra root is not trusted: %v, %v", err, verifyErr)
	}
}

func TestBadHosts(t *testing.T) {
	for _, host := range []string{"", "*", "*.", "*.com", "org", "*.co.uk", "a.*.example", "https://guide.example", "guide.example:443", "guide.example/path", "a..example", "*.192.0.2.7", "192.0.2.0/24"} {
		if CheckHost(host) == nil {
			t.Errorf("%q passed", host)
		}
	}
}

func FuzzPattern(f *testing.F) {
	for _, seed := range []string{"guide.example", "*.cdn.example", "[::1]", "musée.example", "a_b.test."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		p, err := parsePattern(s)
		if err != nil {
			return
		}
		pair, err := generate(s, []string{p})
		if err != nil || len(uncovered(pair.Leaf, []string{p})) != 0 {
			t.Errorf("no CA covers %q, read as %q: %v", s, p, err)
		}
	})
}
