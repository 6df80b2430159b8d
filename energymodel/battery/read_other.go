//go:build !linux && !darwin && !windows

package battery

import (
	"context"
	"errors"
)

func read(context.Context) (float64, error) { return 1, errors.ErrUnsupported }
