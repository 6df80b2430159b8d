//go:build !linux

package hitio

import (
	"net"
	"os"
)

// No connection has a socket here, which leaves all the work to package net.
type socket struct{}

func socketOf(net.Conn) *socket { return nil }

func (*socket) read([]byte) int { return 0 }

func (*socket) offer(_, _ []byte, _ *os.File) int { return 0 }

func anonymousFile([]byte) *os.File { return nil }
