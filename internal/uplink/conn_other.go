//go:build !linux

package uplink

import (
	"net"
	"time"
)

// unacknowledged knows nothing here, which leaves a stalled connection to the
// system's own retransmission limit.
func unacknowledged(net.Conn) (waiting bool, silence time.Duration) { return false, 0 }
