// Package testnet runs real hopcache processes for tests and benchmarks: on
// loopback, or in network namespaces joined by an emulated radio.
//
//	radio := testnet.NewRadio(t, testnet.IPv4)
//	hosts := radio.Add("a", "b", "c")
//	radio.Chain(hosts...)
//	inet := testnet.NewInternet(t)
//	inet.Connect(hosts[2], testnet.DefaultRoute)
//	origin := inet.StartOrigin(handler)
//	nodes := testnet.StartNodes(hosts)
//	nodes[0].WaitPeer("c")
//	nodes[0].Curl(origin.URL + "/page").Want(t, 200, "base")
//
// Everything ends with the T that made it. Namespaces have no names and are
// held by descriptors, so even a killed test leaves none behind.
package testnet

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// T is the part of testing.TB that this package uses. Run provides one to
// programs that are not tests.
type T interface {
	Helper()
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Unavailable skips the test, or fails it under CI=true, where everything
// should have been installed.
func Unavailable(t T, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Need returns the path of the first of the given programs that is installed.
func Need(t T, names ...string) string {
	t.Helper()
	for _, name := range names {
		for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
			if path, err := exec.LookPath(candidate); err == nil {
				return path
			}
		}
	}
	Unavailable(t, "%s is not installed", names[0])
	return ""
}

// Long reports whether the longer runs were asked for, with HOPCACHE_LONG=1.
func Long() bool { return os.Getenv("HOPCACHE_LONG") == "1" }

// Wait polls until done is true and returns how long that took. After limit
// it fails the test, saying that it waited for what.
func Wait(t T, limit time.Duration, what string, done func() bool) time.Duration {
	t.Helper()
	start := time.Now()
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		late := time.Since(start) > limit
		if done() {
			return time.Since(start)
		}
		if late {
			t.Fatalf("waited %v for %s", limit, what)
		}
		time.Sleep(pause)
	}
}

func must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// WriteFile makes a temporary file and returns its path.
func WriteFile(t T, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

// BlockWrites makes datadir.WriteFile fail for a file, even for root, until mend
// is called. Both take the lock that the file's writer holds, because a write
// under way has its temporary file where the blocker goes.
func BlockWrites(t T, file string, writing sync.Locker) (mend func()) {
	t.Helper()
	blocker := file + ".new"
	writing.Lock()
	defer writing.Unlock()
	must(t, os.MkdirAll(filepath.Join(blocker, "in the way"), 0o700))
	return func() {
		writing.Lock()
		defer writing.Unlock()
		must(t, os.RemoveAll(blocker))
	}
}

// Run calls f with a T for use outside tests, then its clean-ups, and returns
// what f reported. Only f's own goroutine may call Fatalf or Skipf.
func Run(f func(T)) error {
	s := new(scope)
	s.guard(func() { f(s) })
	for _, cleanup := range slices.Backward(s.cleanups) {
		s.guard(cleanup)
	}
	return errors.Join(s.errs...)
}

type scope struct {
	mu       sync.Mutex
	errs     []error
	cleanups []func()
}

type abort struct{}

func (s *scope) guard(f func()) {
	defer func() {
		if r := recover(); r != nil && r != (abort{}) {
			panic(r)
		}
	}()
	f()
}

func (s *scope) Helper() {}

func (s *scope) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (s *scope) Errorf(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.errs = append(s.errs, fmt.Errorf(format, args...))
}

func (s *scope) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	panic(abort{})
}

func (s *scope) Skipf(format string, args ...any) { s.Fatalf(format, args...) }

func (s *scope) Failed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.errs) > 0
}

func (s *scope) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "hopcache-")
	must(s, err)
	s.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}
