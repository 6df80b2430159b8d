package node

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"syscall"

	"hopcache/internal/datadir"
)

// Windows has numbers of its own for socket errors.
const (
	wsaAccess          = syscall.Errno(10013)
	wsaAddrInUse       = syscall.Errno(10048)
	wsaAddrUnavailable = syscall.Errno(10049)
)

func (n *Node) listen() (err error) {
	if n.listener, err = n.bind(n.cfg.Proxy.Listen, "--listen"); err != nil {
		if running := datadir.Address(n.cfg.Node.DataDir); running == n.cfg.Proxy.Listen {
			return fmt.Errorf("hopcache is already running, and %s is in use; stop it first, or give a second node its own --listen and --data-dir", running)
		}
		return err
	}
	for _, front := range n.cfg.Proxy.Fronts {
		l, err := n.bind(front.Listen, "listen under [[proxy.fronts]]")
		if err != nil {
			return err
		}
		n.fronts = append(n.fronts, l)
	}
	return nil
}

// bind listens, or says in one line why not and which setting to change.
func (n *Node) bind(addr, setting string) (net.Listener, error) {
	l, err := net.Listen("tcp", addr) //nolint:noctx // binding does not block
	switch {
	case err == nil:
		// The proxy closes it too, if the start gets that far.
		n.onClose(func() error { _ = l.Close(); return nil })
		return l, nil
	case errors.Is(err, syscall.EADDRINUSE), errors.Is(err, wsaAddrInUse):
		return nil, fmt.Errorf("%s is already in use; stop the program that has it, or choose another port with %s", addr, setting)
	case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, wsaAddrUnavailable):
		return nil, fmt.Errorf("%s is not an address of this device; change %s to one that is", addr, setting)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, wsaAccess):
		return nil, fmt.Errorf("this user may not listen on %s; choose a port above 1023 with %s", addr, setting)
	}
	if unknown, ok := errors.AsType[*net.DNSError](err); ok {
		return nil, fmt.Errorf("the name %s is not known; give %s an IP address", unknown.Name, setting)
	}
	return nil, fmt.Errorf("%w; check %s", err, setting)
}
