// Package integration drives the built binary with curl and Chromium, on
// loopback and on an emulated radio. See package testnet for the harness.
package integration

import (
	"os"
	"testing"

	"hopcache/internal/testnet"
)

func TestMain(m *testing.M) { os.Exit(testnet.Main(m.Run)) }
