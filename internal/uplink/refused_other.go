//go:build !windows

package uplink

import (
	"errors"
	"syscall"
)

// refused reports whether the far end answered a dial with a reset.
func refused(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) }
