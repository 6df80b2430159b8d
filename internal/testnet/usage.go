package testnet

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// Memory returns the bytes that the process has resident now, and the most that
// it has had. It needs Linux's /proc.
func (p *Process) Memory(t T) (resident, peak int64) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid))
	if err != nil {
		Unavailable(t, "cannot read a process's memory: %v", err)
	}
	field := func(name string) (kib int64) {
		_, rest, _ := strings.Cut(string(status), name)
		_, err := fmt.Sscan(rest, &kib)
		must(t, err)
		return kib << 10
	}
	return field("VmRSS:"), field("VmHWM:")
}

// CPU returns the processor time that the process's threads have used. It comes
// from Linux's scheduler, since clock ticks are too coarse for an idle node.
func (p *Process) CPU(t T) (total time.Duration) {
	t.Helper()
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Pid))
	if len(threads) == 0 {
		Unavailable(t, "cannot read a process's processor time from /proc")
	}
	for _, path := range threads {
		var ns int64
		if text, err := os.ReadFile(path); err == nil { // else the thread has ended
			_, err = fmt.Sscan(string(text), &ns)
			must(t, err)
		}
		total += time.Duration(ns)
	}
	return total
}
