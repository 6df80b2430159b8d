package testnet

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Host is a network stack in which processes and sockets can be made.
type Host struct {
	Name string
	// IP is where origins on this host listen: loopback, or the address that
	// the host got on its first network.
	IP string

	t          T
	ns         *os.File // nil for this process's own
	key        string   // the default group key of its nodes
	interfaces int      // radios joined so far
}

// NewKey returns a fresh group key.
func NewKey() string {
	var key [32]byte
	rand.Read(key[:])
	return fmt.Sprintf("%x", key)
}

// sharedKey is for hosts that only a test's own links can join.
var sharedKey = NewKey()

// Here is this process's own network, where httptest servers live. Parallel
// tests share its ports, but each call has a group key of its own.
func Here(t T) *Host { return &Host{Name: "here", IP: "127.0.0.1", t: t, key: NewKey()} }

// Loopback is a host with nothing but loopback and nobody else on it. Where
// namespaces are not to be had, it is Here.
func Loopback(t T) *Host {
	if h, err := newHost(t, "loopback"); err == nil {
		return h
	}
	return Here(t)
}

// NewHost makes a network namespace with only loopback, or skips the test.
func NewHost(t T, name string) *Host {
	t.Helper()
	h, err := newHost(t, name)
	if err != nil {
		Unavailable(t, "cannot make a network namespace (run as root, or allow user namespaces): %v", err)
	}
	return h
}

func newHost(t T, name string) (*Host, error) {
	ns, err := newNamespace()
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { ns.Close() })
	return &Host{Name: name, IP: "127.0.0.1", t: t, ns: ns, key: sharedKey}, nil
}

// Do calls f inside the host. Sockets and processes that f itself makes belong
// to the host for good; those of other goroutines do not.
func (h *Host) Do(f func() error) error {
	if h.ns == nil {
		return f()
	}
	return inNamespace(h.ns, f)
}

// DialContext connects from inside the host to an IP address or localhost.
func (h *Host) DialContext(ctx context.Context, network, address string) (c net.Conn, err error) {
	// A lookup would run on other threads, outside the host.
	address = strings.Replace(address, "localhost:", "127.0.0.1:", 1)
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, err
	}
	err = h.Do(func() error {
		c, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return c, err
}

// Listen opens a TCP listener inside the host.
func (h *Host) Listen(address string) (l net.Listener) {
	h.t.Helper()
	must(h.t, h.Do(func() (err error) {
		l, err = net.Listen("tcp", address)
		return err
	}))
	h.t.Cleanup(func() { l.Close() })
	return l
}

// FreeAddr returns a loopback address that nothing listens on now.
func (h *Host) FreeAddr() string {
	l := h.Listen("127.0.0.1:0")
	defer l.Close()
	return l.Addr().String()
}

// WaitListening waits until address accepts connections.
func (h *Host) WaitListening(address string) {
	h.t.Helper()
	Wait(h.t, startLimit, address+" to listen", func() bool {
		c, err := h.DialContext(context.Background(), "tcp", address)
		return err == nil && c.Close() == nil
	})
}

// Exec runs cmd inside the host to its end.
func (h *Host) Exec(cmd *exec.Cmd) error {
	tie(cmd)
	if err := h.Do(cmd.Start); err != nil {
		return err
	}
	return cmd.Wait()
}

// Run runs a tool inside the host and returns its output. It must succeed.
func (h *Host) Run(tool string, args ...string) string {
	h.t.Helper()
	return h.feed("", tool, args...)
}

func (h *Host) feed(input, tool string, args ...string) string {
	h.t.Helper()
	var out bytes.Buffer
	cmd := exec.Command(Need(h.t, tool), args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &out, &out
	if err := h.Exec(cmd); err != nil {
		h.t.Fatalf("%s: %s %s: %v\n%s%s", h.Name, tool, strings.Join(args, " "), err, input, &out)
	}
	return out.String()
}

// Process is a program running in a host.
type Process struct {
	*os.Process
	output lockedBuffer
	done   chan struct{}
	err    error // valid once done is closed
}

// Start starts cmd inside the host and kills it, with its children, when the
// test ends. If the test failed, the end of its output is logged.
func (h *Host) Start(name string, cmd *exec.Cmd) *Process {
	h.t.Helper()
	p := &Process{done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	cmd.WaitDelay = time.Second
	tie(cmd)
	must(h.t, h.Do(cmd.Start))
	p.Process = cmd.Process
	go func() {
		p.err = cmd.Wait()
		close(p.done)
	}()
	h.t.Cleanup(func() {
		p.Kill()
		if out := p.Output(); h.t.Failed() && out != "" {
			const tail = 6 << 10
			h.t.Logf("output of %s:\n%s", name, out[max(0, len(out)-tail):])
		}
	})
	return p
}

// Output is what the process has written so far.
func (p *Process) Output() string { return p.output.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Kill is kill -9, and waits for the end.
func (p *Process) Kill() {
	if !p.Exited() {
		kill(p.Process)
	}
	<-p.done
}

// Stop asks the process to end, and returns an error unless it did so cleanly.
func (p *Process) Stop() error {
	if err := p.Signal(syscall.SIGTERM); err != nil && !p.Exited() {
		p.Kill() // Windows has no such signal
		return nil
	}
	select {
	case <-p.done:
		return p.err
	case <-time.After(startLimit):
		p.Kill()
		return fmt.Errorf("still running %v after SIGTERM", startLimit)
	}
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
