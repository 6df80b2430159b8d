package integration

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"hopcache/internal/testnet"
)

// wantDiagnosis runs doctor until it reports just these faults, as
// "check:level", and its findings hold the given words.
func wantDiagnosis(t *testing.T, n *testnet.Node, faults string, words ...string) {
	t.Helper()
	var out string
	defer func() {
		if t.Failed() {
			t.Logf("doctor on %s said:\n%s", n.Name, out)
		}
	}()
	testnet.Wait(t, 45*time.Second, "doctor to report "+faults, func() bool {
		var err error
		out, err = n.CLI("doctor", "--json")
		var report struct {
			Findings []struct{ Check, Level string }
		}
		if err := json.NewDecoder(strings.NewReader(out)).Decode(&report); err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, f := range report.Findings {
			if f.Level != "ok" {
				got = append(got, f.Check+":"+f.Level)
			}
		}
		if failed := strings.Contains(strings.Join(got, " "), ":fail"); failed != (err != nil) {
			t.Fatalf("with %v doctor ended with %v", got, err)
		}
		if strings.Join(got, " ") == faults && !slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(out, w) }) {
			return true
		}
		time.Sleep(300 * time.Millisecond) // each try starts a process
		return false
	})
}

// clinic is two devices in range of each other. The second has an uplink.
type clinic struct {
	radio          *testnet.Radio
	inet           *testnet.Internet
	patient, other *testnet.Node
}

func (c clinic) start() {
	c.other.Start()
	c.patient.Start()
}

// drop makes the patient's firewall discard the arriving packets that match.
func (c clinic) drop(match string) {
	c.patient.Host.Run("nft", `table inet wall { chain input { type filter hook input priority 0; iifname "wlan0" `+match+` drop; }; }`)
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	for name, examine := range map[string]func(*testing.T, clinic){
		"healthy": func(t *testing.T, c clinic) {
			c.start()
			wantDiagnosis(t, c.patient, "", "through the base station other, 1 hop away")
		},
		"other key": func(t *testing.T, c clinic) {
			c.patient.Key = testnet.NewKey()
			c.start()
			wantDiagnosis(t, c.patient, "key:fail uplink:warn", "different group key", "peer.group_key")
			if out, _ := c.patient.CLI("doctor"); !strings.Contains(out, "fail") || strings.Contains(out, c.patient.Key) {
				t.Errorf("doctor printed:\n%s", out)
			}
		},
		"multicast filtered": func(t *testing.T, c clinic) {
			for _, n := range []*testnet.Node{c.patient, c.other} {
				clinic{patient: n}.drop("meta pkttype { multicast, broadcast }")
			}
			c.start()
			wantDiagnosis(t, c.patient, "multicast:warn uplink:warn", "filters multicast", "peer.static")
			// The remedy works, and doctor then knows the cause for sure.
			c.patient.Kill()
			c.patient.Set = []string{"peer.static=" + c.radio.Addr(c.other.Host)}
			wantDiagnosis(t, c.patient.Start(), "multicast:warn", "Multicast does not reach 1 neighbour")
		},
		"Wi-Fi off": func(t *testing.T, c clinic) {
			c.radio.Down(c.patient.Host)
			c.start()
			wantDiagnosis(t, c.patient, "interface:fail uplink:warn", "Turn Wi-Fi on")
			c.radio.Up(c.patient.Host)
			wantDiagnosis(t, c.patient, "")
		},
		"misspelt interface": func(t *testing.T, c clinic) {
			c.patient.Set = []string{"peer.interfaces=wlan9"}
			c.start()
			wantDiagnosis(t, c.patient, "interface:fail uplink:warn", "peer.interfaces")
		},
		"one way": func(t *testing.T, c clinic) {
			c.radio.Cut(c.patient.Host, c.other.Host)
			c.radio.OneWay(c.other.Host, c.patient.Host)
			c.start()
			wantDiagnosis(t, c.patient, "peers:fail uplink:warn", "heard but does not answer")
		},
		"firewall": func(t *testing.T, c clinic) {
			c.drop("udp dport != 5353")
			c.start()
			wantDiagnosis(t, c.patient, "peers:fail uplink:warn", "firewall")
		},
		"no uplink": func(t *testing.T, c clinic) {
			c.other.Host.Run("ip", "link", "set", testnet.UplinkInterface, "down")
			c.start()
			wantDiagnosis(t, c.patient, "uplink:warn", "1 device is in reach", "knows no base station")
		},
		"low battery": func(t *testing.T, c clinic) {
			c.patient.Set = []string{"energy.battery_level=0.1"}
			c.start()
			wantDiagnosis(t, c.patient, "battery:warn", "10%")
		},
		"not running": func(t *testing.T, c clinic) {
			c.start()
			c.patient.Kill()
			if err := os.RemoveAll(c.patient.DataDir); err != nil {
				t.Fatal(err)
			}
			wantDiagnosis(t, c.patient, "node:warn", "1 device is in reach")
			if _, err := os.Stat(c.patient.DataDir); err == nil {
				t.Error("doctor made the data directory")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := clinic{radio: testnet.NewRadio(t, testnet.IPv4), inet: testnet.NewInternet(t)}
			hosts := c.radio.Add("patient", "other")
			c.radio.Link(hosts...)
			c.inet.Connect(hosts[1], testnet.DefaultRoute)
			c.patient, c.other = hosts[0].NewNode("patient"), hosts[1].NewNode("other")
			examine(t, c)
		})
	}
}
