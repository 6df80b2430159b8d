package link

import (
	"syscall"

	"golang.org/x/sys/windows"
)

type descriptor = syscall.Handle

const errInUse = windows.WSAEADDRINUSE
