//go:build unix

package link

import "syscall"

type descriptor = int

const errInUse = syscall.EADDRINUSE
