package testnet

import (
	"crypto/rand"
	"fmt"
	"os/exec"
)

// StartSquid starts Squid on address inside the host, with its cache in
// memory. The lines of config come last, and must say whom it serves.
func (h *Host) StartSquid(address, config string) *Process {
	h.t.Helper()
	file := WriteFile(h.t, "squid.conf", fmt.Appendf(nil, `http_port %s
visible_hostname squid
pid_filename none
access_log none
cache_log /dev/null
netdb_filename none
pinger_enable off
shutdown_lifetime 0 seconds
dns_nameservers 127.0.0.1
%s
`, address, config))
	// The service name keeps the shared memory of parallel Squids apart.
	cmd := exec.Command(Need(h.t, "squid"), "-N", "-d", "1", "-n", "test"+rand.Text()[:12], "-f", file)
	Unprivileged(cmd)
	p := h.Start("squid", cmd)
	h.t.Cleanup(func() { _ = p.Stop() }) // so that it removes that memory
	h.WaitListening(address)
	return p
}
