//go:build unix

package datadir

import (
	"os"
	"syscall"
)

// Foreign reports whether a data directory exists and belongs to another user.
func Foreign(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) != os.Geteuid()
}
