//go:build !linux

package testnet

import (
	"errors"
	"os"
	"os/exec"
)

var errNotLinux = errors.New("network namespaces need Linux")

// Unprivileged does nothing outside Linux.
func Unprivileged(*exec.Cmd) {}

func startIsolated(*exec.Cmd) error                       { return errNotLinux }
func tie(*exec.Cmd)                                       {}
func kill(p *os.Process)                                  { _ = p.Kill() }
func inNamespace(*os.File, func() error) error            { return errNotLinux }
func newNamespace() (*os.File, error)                     { return nil, errNotLinux }
func loopbackUp() error                                   { return errNotLinux }
func counters(string) (received, sent Traffic, err error) { return received, sent, errNotLinux }

type tap struct{ *os.File }

func openTap() (tap, error)                         { return tap{}, errNotLinux }
func (tap) drain([]byte, func([]byte)) (int, error) { return 0, errNotLinux }
