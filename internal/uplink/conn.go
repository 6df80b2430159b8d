package uplink

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// How long what we sent may go unacknowledged before the connection is given
// up. TCP alone would try for a quarter of an hour, and a request on a kept
// connection would hang that long when the uplink dies silently. A tunnel
// gets longer because nobody can retry what it carries.
const (
	requestPatience = 3 * time.Second
	tunnelPatience  = 15 * time.Second
	stallCheck      = time.Second
)

var errStalled = fmt.Errorf("nothing that we send is acknowledged: %w", os.ErrDeadlineExceeded)

// conn counts a TCP connection's bytes and notices when it stalls.
type conn struct {
	net.Conn
	u        *Uplink
	remote   bool // the far end is another machine
	patience time.Duration
	watchdog *time.Timer
	armed    atomic.Bool
	stalled  atomic.Bool
}

func (u *Uplink) wrap(raw net.Conn, patience time.Duration) *conn {
	far := addrOf(raw.RemoteAddr())
	c := &conn{Conn: raw, u: u, patience: patience, remote: !far.IsLoopback() && far != addrOf(raw.LocalAddr())}
	c.watchdog = time.AfterFunc(time.Hour, c.check)
	c.watchdog.Stop()
	return c
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.u.bytesIn.Add(int64(n))
		if c.remote {
			c.u.heard.Add(1)
			if m := c.u.cfg.Meter; m != nil {
				m.Received(n, false)
			}
		}
	}
	return n, c.explain(err)
}

func (c *conn) Write(p []byte) (int, error) {
	if c.remote {
		c.arm()
	}
	n, err := c.Conn.Write(p)
	c.u.bytesOut.Add(int64(n))
	if m := c.u.cfg.Meter; m != nil && c.remote && n > 0 {
		m.Sent(n, false)
	}
	return n, c.explain(err)
}

func (c *conn) explain(err error) error {
	if err != nil && c.stalled.Load() {
		return errStalled
	}
	return err
}

func (c *conn) arm() {
	if !c.armed.Swap(true) {
		c.watchdog.Reset(stallCheck)
	}
}

func (c *conn) check() {
	c.armed.Store(false)
	switch waiting, silence := unacknowledged(c.Conn); {
	case silence >= c.patience:
		// The other kept connections have very likely died with this one,
		// and a retry would wait on each in turn.
		c.stalled.Store(true)
		c.u.closeIdle()
		c.Close()
	case waiting:
		c.arm()
	}
}

func (c *conn) Close() error {
	c.watchdog.Stop()
	return c.Conn.Close()
}

func (c *conn) CloseWrite() error { return closeWrite(c.Conn) }
func (c *conn) CloseRead() error  { return closeRead(c.Conn) }

func closeRead(c net.Conn) error {
	if half, ok := c.(interface{ CloseRead() error }); ok {
		return half.CloseRead()
	}
	return nil
}

func closeWrite(c net.Conn) error {
	if half, ok := c.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
