// Package battery reads how much charge the device has left, on Linux, Android
// under Termux, macOS and Windows.
package battery

import (
	"context"
	"fmt"
)

// Read returns the share of the battery that is left, from 0 to 1. It is 1 on
// mains power and on a device with no battery. With an error the level is 1
// too, so that a device whose battery cannot be read keeps serving. Read
// returns within a few seconds even when the system's helper program hangs.
func Read(ctx context.Context) (float64, error) {
	level, err := read(ctx)
	if err != nil {
		return 1, fmt.Errorf("read the battery: %w", err)
	}
	return min(max(level, 0), 1), nil
}
