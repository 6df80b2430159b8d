// Package integration drives the built binary with curl and Chromium, on
// loopback and on an emulated radio. See package testnet for the harness.
package integration

import (
	"flag"
	"os"
	"testing"

	"hopcache/internal/testnet"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // the tests mostly wait; the command line still overrides this
	os.Exit(testnet.Main(m.Run))
}
