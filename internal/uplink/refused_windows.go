package uplink

import (
	"errors"

	"golang.org/x/sys/windows"
)

// refused reports whether the far end answered a dial with a reset.
func refused(err error) bool { return errors.Is(err, windows.WSAECONNREFUSED) }
