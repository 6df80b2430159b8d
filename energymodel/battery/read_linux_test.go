package battery

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func script(t *testing.T, body string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "termux-battery-status")
	if err := os.WriteFile(name, []byte("#!/bin/sh\n"+body+"\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	return name
}

func TestTermuxHelperIsRun(t *testing.T) {
	got, err := readTermux(t.Context(), script(t, `echo '{"percentage": 64, "plugged": "UNPLUGGED"}'`))
	check(t, "a report", got, err, 0.64)
	got, err = readTermux(t.Context(), script(t, "exit 3"))
	check(t, "a failure", got, err, refused)
}

func TestHangingHelperIsGivenUp(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	// The child keeps the pipe open, as Termux's does.
	if _, err := readTermux(ctx, script(t, "sleep 3600 &\nwait")); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("err = %v, want a deadline", err)
	}
}
