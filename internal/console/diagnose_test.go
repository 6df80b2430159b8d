package console

import (
	"strings"
	"testing"

	"hopcache/peer"
)

func TestDiagnoses(t *testing.T) {
	base := []peer.Peer{{Name: "b", Hops: 1, Base: true, Address: "192.0.2.2:27129"}}
	f := newFixture(t)
	for _, c := range []struct {
		name   string
		change func(*peer.Status)
		faults string // every finding that is not ok
		says   string
	}{
		{"healthy", func(s *peer.Status) { s.Peers = base }, "", "through the base station b, 1 hop away"},
		{"silence", func(*peer.Status) {}, "multicast:warn uplink:warn", "filters multicast"},
		{"Wi-Fi off", func(s *peer.Status) { s.Interfaces = s.Interfaces[1:] }, "interface:fail uplink:warn", "Turn Wi-Fi on"},
		{"listing denied", func(s *peer.Status) { s.Interfaces, s.InterfaceError = nil, "denied" }, "interface:fail uplink:warn", "peer.addresses"},
		{"other key", func(s *peer.Status) { s.WrongKeyFrom = "192.0.2.5" }, "key:fail uplink:warn", "192.0.2.5 has a different"},
		{"other key long ago", func(s *peer.Status) { s.Peers, s.WrongKeyFrom, s.WrongKeyAge = base, "192.0.2.5", 900 }, "", "No device with"},
		{"a second group", func(s *peer.Status) { s.Peers, s.MDNS.OtherKey = base, 2 }, "key:warn", "2 devices nearby have"},
		{"cannot send", func(s *peer.Status) { s.BroadcastError = "not permitted" }, "multicast:fail uplink:warn", "not permitted"},
		{"filtered", func(s *peer.Status) { s.Peers = []peer.Peer{{Base: true, Unicast: true}} }, "multicast:warn", "does not reach 1 neighbour"},
		{"one way", func(s *peer.Status) { s.OneWay = []string{"1"} }, "peers:fail uplink:warn", "port 27129"},
		{"dead static", func(s *peer.Status) { s.Peers, s.Static = base, []peer.StaticPeer{{Address: "x"}} }, "peers:warn", "x, listed in peer.static, does not answer."},
		{"newer", func(s *peer.Status) { s.Peers, s.Drops = base, map[string]uint64{"newer version": 1} }, "peers:warn", "same version"},
	} {
		f.network = peer.Status{Port: 27129, MDNS: peer.MDNS{Enabled: true}, Interfaces: []peer.Interface{
			{Name: "wlan0", Addrs: []string{"192.0.2.1/24"}}, {Name: "lo", Addrs: []string{"127.0.0.1/8"}},
		}}
		c.change(&f.network)
		var s Status
		f.json("GET /api/status", "", &s)
		var faults []string
		var text string
		for _, found := range s.Findings {
			if text += found.Text + " " + found.Remedy + "\n"; found.Level != LevelOK {
				faults = append(faults, found.Check+":"+found.Level)
			}
		}
		if got := strings.Join(faults, " "); got != c.faults || !strings.Contains(text, c.says) {
			t.Errorf("%s: faults %q, want %q and %q in\n%s", c.name, got, c.faults, c.says, text)
		}
	}
}
