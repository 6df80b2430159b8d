//go:build linux || darwin

package mux

import (
	"net"

	"golang.org/x/sys/unix"
)

// limitUnsent keeps the kernel's queue short, so that a small reply does not
// wait behind a download's whole window. Without it things are only slower.
func limitUnsent(c net.Conn) {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 2*MaxFrame)
		})
	}
}
