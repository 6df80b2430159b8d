//go:build !linux && !darwin

package mux

import "net"

func limitUnsent(net.Conn) {}
