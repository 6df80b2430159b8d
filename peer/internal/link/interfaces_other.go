//go:build !linux

package link

import "os"

func interfaceReports() *os.File { return nil }

// probeInterfaces has nothing to add: only Android denies the ordinary list.
func probeInterfaces() []Interface { return nil }
