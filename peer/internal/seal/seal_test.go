package seal

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var ours, theirs = NewGroup([32]byte{1}), NewGroup([32]byte{2})

func open(g *Group, self uint64, packet []byte) ([]byte, error) {
	h, err := ParseHeader(packet)
	if err != nil {
		return nil, err
	}
	return g.Sender(h.From).Open(h, self, packet)
}

func TestWhoCanOpenADatagram(t *testing.T) {
	sender, text := ours.Sender(7), []byte("who holds this?")
	toAll, toEight := sender.Seal(0, text), sender.Seal(8, text)
	for _, c := range []struct {
		name   string
		group  *Group
		self   uint64
		packet []byte
		want   error
	}{
		{"any member, a broadcast", ours, 9, toAll, nil},
		{"the recipient", ours, 8, toEight, nil},
		{"another member", ours, 9, toEight, ErrKey},
		{"another group", theirs, 8, toAll, ErrKey},
		{"the open group", NewGroup(OpenKey()), 8, toAll, ErrKey},
		{"a later version", ours, 8, slices.Concat([]byte{(version + 1) << 1}, toAll[1:]), ErrNewer},
		{"a runt", ours, 8, toAll[:9], ErrMalformed},
	} {
		got, err := open(c.group, c.self, c.packet)
		if !errors.Is(err, c.want) || err == nil && !bytes.Equal(got, text) {
			t.Errorf("%s: %q, %v; want error %v", c.name, got, err, c.want)
		}
		if bytes.Contains(c.packet, text) {
			t.Errorf("%s: the payload is in clear", c.name)
		}
	}
}

func TestEveryBitIsAuthenticated(t *testing.T) {
	for _, to := range []uint64{0, 8} {
		packet := ours.Sender(7).Seal(to, []byte("hit"))
		for bit := range 8 * len(packet) {
			damaged := slices.Clone(packet)
			damaged[bit/8] ^= 1 << (bit % 8)
			if _, err := open(ours, 8, damaged); err == nil {
				t.Errorf("to %d: opened with bit %d flipped", to, bit)
			}
		}
	}
}

func TestNoKeystreamIsUsedTwice(t *testing.T) {
	seen, zeros := map[string]bool{}, make([]byte, 16)
	for id := range uint64(4) {
		sender := ours.Sender(id + 1)
		for to := range uint64(300) {
			packet := sender.Seal(to%2, zeros)
			stream := string(packet[len(packet)-32:][:16])
			if seen[stream] {
				t.Fatalf("sender %d repeated a keystream", id+1)
			}
			seen[stream] = true
		}
	}
}

func TestWindowAgreesWithASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var w Window
		seen, top := map[uint64]bool{}, int64(0)
		steps := rapid.OneOf(rapid.Int64Range(-3, 3), rapid.Int64Range(-windowSize-2, -windowSize+2), rapid.Int64Range(-2*windowSize, 2*windowSize))
		for _, step := range rapid.SliceOfN(steps, 50, 300).Draw(t, "steps") {
			c := max(1, top+step)
			want := !seen[uint64(c)] && top-c < windowSize
			if got := w.Fresh(uint64(c)); got != want {
				t.Fatalf("counter %d under %d: fresh is %v", c, top, got)
			}
			seen[uint64(c)], top = true, max(top, c)
		}
	})
}

func TestNamesOnTheAirDependOnTheKey(t *testing.T) {
	id := [16]byte{1, 2, 3}
	if name := ours.Hide(id); name == id || name == theirs.Hide(id) || ours.Reveal(name) != id {
		t.Errorf("%x is hidden as %x", id, name)
	}
	if tag := ours.Tag("a"); tag == ours.Tag("b") || tag == theirs.Tag("a") {
		t.Errorf("the tag %s is not special to its instance and group", tag)
	}
}

// shake returns the id that each end saw, or zero if it refused the other.
func shake(t *testing.T, client, server *tls.Config) (clientSaw, serverSaw uint64) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	greet := func(c *tls.Conn) uint64 {
		defer c.Close()
		_, _ = c.Write([]byte{1}) // the read fails too
		if _, err := io.ReadFull(c, make([]byte, 1)); err != nil {
			return 0
		}
		return PeerID(c)
	}
	near, err := net.Dial("tcp", ln.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	far, err := ln.Accept()
	if err != nil {
		t.Fatal(err)
	}
	saw := make(chan uint64)
	go func() { saw <- greet(tls.Server(far, server)) }()
	return greet(tls.Client(near, client)), <-saw
}

func TestStreamsNeedNoClock(t *testing.T) {
	client, server := ours.TLS(1<<63+1), ours.TLS(2)
	client.Time = func() time.Time { return time.Unix(-1e6, 0) }
	server.Time = func() time.Time { return time.Date(12000, 1, 1, 0, 0, 0, 0, time.UTC) }
	if c, s := shake(t, client, server); c != 2 || s != 1<<63+1 {
		t.Errorf("the client saw %d and the server %d", c, s)
	}
}

func TestStreamsRefuseOutsidersAtBothEnds(t *testing.T) {
	for name, change := range map[string]func(*tls.Config){
		"another key":    func(c *tls.Config) { c.Certificates = theirs.TLS(9).Certificates },
		"no certificate": func(c *tls.Config) { c.Certificates = nil },
		"a copied certificate": func(c *tls.Config) {
			c.Certificates[0].PrivateKey = theirs.TLS(9).Certificates[0].PrivateKey
		},
		"a later protocol": func(c *tls.Config) { c.NextProtos = []string{"hopcache/2"} },
		"no protocol":      func(c *tls.Config) { c.NextProtos = nil },
		"TLS 1.2":          func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 },
	} {
		outsider := ours.TLS(9)
		outsider.VerifyConnection = nil // so that only the member can refuse
		change(outsider)
		if _, saw := shake(t, outsider, ours.TLS(1)); saw != 0 {
			t.Errorf("a server accepted %s", name)
		}
		if saw, _ := shake(t, ours.TLS(1), outsider); saw != 0 {
			t.Errorf("a client accepted %s", name)
		}
	}
}

func FuzzOpen(f *testing.F) {
	sender := ours.Sender(7)
	genuine := [][]byte{sender.Seal(0, []byte("all")), sender.Seal(8, []byte("one"))}
	for _, packet := range genuine {
		f.Add(packet)
		f.Add(packet[:10])
	}
	f.Add(append([]byte{version << 1}, bytes.Repeat([]byte{0xff}, 30)...))
	f.Fuzz(func(t *testing.T, packet []byte) {
		_, err := open(ours, 8, packet)
		if want := bytes.Equal(packet, genuine[0]) || bytes.Equal(packet, genuine[1]); want != (err == nil) {
			t.Errorf("genuine is %v, but opening gave %v", want, err)
		}
	})
}
