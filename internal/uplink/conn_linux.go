package uplink

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// unacknowledged reports whether c has data in flight and, once that has been
// sent again several times, how long the far end has been silent. An origin
// that is merely slow, or has stopped reading, still acknowledges.
func unacknowledged(c net.Conn) (waiting bool, silence time.Duration) {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return false, 0
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return false, 0
	}
	var info *unix.TCPInfo
	if raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }) != nil || err != nil {
		return false, 0
	}
	if info.Retransmits >= 3 || info.Probes >= 3 {
		silence = time.Duration(info.Last_ack_recv) * time.Millisecond
	}
	return info.Unacked > 0 || info.Notsent_bytes > 0, silence
}
