package integration

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"hopcache/internal/testnet"
)

var writeDataDir = flag.String("write-datadir", "", "make this directory a data directory fixture, for a new format")

// The fixtures' URLs name this address. Their keys are for these tests only.
const (
	fixtureOrigin = "127.0.0.1:8391"
	fixtureVideo  = 1_000_000 // of which bytes 700001 to 702000 are stored
)

func (k *keeper) getFixtureRange(source string) {
	k.t.Helper()
	k.Curl(k.url("/video", fixtureVideo), "--range", "700001-702000").
		Want(k.t, 206, source).WantBody(k.t, testnet.Body("/video", fixtureVideo)[700001:702001])
}

// Each directory was left by a released format. Never change or remove one.
func TestEarlierDataDirectoriesAreRead(t *testing.T) {
	if *writeDataDir != "" {
		makeDataDirFixture(t, *writeDataDir)
	}
	fixtures, _ := filepath.Glob("testdata/datadir-*")
	if len(fixtures) == 0 {
		t.Fatal("no fixtures in testdata")
	}
	for _, fixture := range fixtures {
		t.Run(filepath.Base(fixture), func(t *testing.T) {
			host := testnet.Loopback(t)
			k := newKeeper(t, host, host.StartOriginAt(fixtureOrigin, testnet.Objects))
			k.origin.Stop()
			k.ok(os.CopyFS(k.DataDir, os.DirFS(fixture)))
			k.keys = k.readKeys()
			k.Start()
			k.wantKeysAndPins()
			k.get("/plain", 500, "local")
			k.getFixtureRange("local")

			var prefetch struct{ Pins []struct{ Name string } }
			k.ok(k.API("/api/prefetch", &prefetch))
			if len(prefetch.Pins) != len(keeperPins) || !strings.Contains(prefetch.Pins[0].Name, "/pinned/") {
				t.Errorf("pinned sites: %+v", prefetch.Pins)
			}
			if _, err := os.Stat(k.cachePath("index.db.damaged")); err == nil {
				t.Error("the index was not understood")
			}
			k.origin.Start()
			k.get("/video", fixtureVideo, "")
			k.stopAndAudit()
		})
	}
}

func makeDataDirFixture(t *testing.T, dir string) {
	host := testnet.Loopback(t)
	k := newKeeper(t, host, host.StartOriginAt(fixtureOrigin, testnet.Objects)).startAndPin()
	k.get("/plain", 500, "origin")
	k.getFixtureRange("origin")
	k.ok(k.Stop())
	k.ok(os.CopyFS(dir, os.DirFS(k.DataDir)))
}
