package proxy

import (
	"bytes"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"hopcache/internal/hitio"
)

const (
	// writeStall is how long a client may take no bytes, as a paused player does.
	writeStall = 10 * time.Minute
	// plainHeadBytes is the longest request head that is looked at before net/http.
	plainHeadBytes = 8 << 10
)

// clientConn is a client's connection as net/http sees it. Between the server's
// requests, its Read answers plain hits itself (hit.go) and hands over only the
// heads of other requests, one at a time. After a request with a body, or
// anything else that blurs where a request ends, it passes all bytes through.
type clientConn struct {
	net.Conn
	p      *Proxy
	addr   netip.Addr
	caller caller

	phase atomic.Int32 // an http.ConnState: idle, active or hijacked
	// since is the uptime when it fell idle or, in other phases, last moved a byte.
	since    atomic.Int64
	deadline atomic.Int64 // the uptime when the write deadline was last pushed back

	writing sync.Mutex // TLS also writes when it reads
	unsent  []byte     // nil outside together

	// The rest belongs to whoever reads; net/http never reads twice at once.
	transparent bool
	handedOver  bool   // the server has a request that it has not finished
	owed        int    // bytes at the front of pending that are that request's
	pending     []byte // read, and not yet consumed
	buffer      []byte
	quick       hitio.Conn
	scratch     hitScratch
}

type clientKey struct{}

func clientOf(r *http.Request) *clientConn { return r.Context().Value(clientKey{}).(*clientConn) }

func (p *Proxy) newClientConn(conn net.Conn, fast bool) *clientConn {
	remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	c := &clientConn{Conn: conn, p: p, addr: remote.Addr().Unmap().WithZone(""), caller: guest, quick: hitio.Wrap(conn)}
	if c.addr.IsLoopback() || c.addr.IsValid() && remote.Addr() == local.Addr() {
		c.caller = ownDevice
	}
	c.transparent = !fast || c.caller != ownDevice
	c.enter(http.StateIdle)
	return c
}

func (c *clientConn) state() http.ConnState { return http.ConnState(c.phase.Load()) }

// enter follows the server's view of the connection.
func (c *clientConn) enter(state http.ConnState) {
	if state == http.StateNew || state == http.StateClosed {
		return
	}
	c.phase.Store(int32(state))
	c.since.Store(int64(uptime()))
	if state == http.StateIdle {
		c.handedOver = false
	}
}

func (c *clientConn) Read(b []byte) (int, error) {
	if !c.transparent && !c.handedOver {
		if err := c.nextRequest(); err != nil {
			return 0, err
		}
	}
	switch {
	case c.transparent && len(c.pending) == 0:
		n, err := c.Conn.Read(b)
		if n > 0 && c.state() != http.StateIdle {
			c.since.Store(int64(uptime()))
		}
		return n, err
	case c.transparent:
		c.owed = len(c.pending)
	case c.owed == 0 && len(c.pending) == 0:
		// The server is watching for the client to leave. What comes instead is
		// the next request, which it must not see yet.
		return 0, c.fill()
	}
	n := copy(b, c.pending[:c.owed])
	c.pending, c.owed = c.pending[n:], c.owed-n
	return n, nil
}

// nextRequest answers hits until a request comes that is the server's.
func (c *clientConn) nextRequest() error {
	var renewed time.Duration
	for {
		end := bytes.Index(c.pending, []byte("\r\n\r\n"))
		if end < 0 {
			if len(c.pending) >= plainHeadBytes || bytes.Contains(c.pending, []byte("\n\n")) || bytes.Contains(c.pending, []byte("\n\r\n")) {
				c.transparent = true
				return nil
			}
			if err := c.fill(); err != nil {
				return err
			}
			continue
		}
		head := c.pending[:end+4]
		req := c.scratch.parse(head)
		if req == nil {
			c.transparent = true
			return nil
		}
		if answered, err := c.answerHit(req); err != nil {
			return err
		} else if !answered {
			c.handedOver, c.owed = true, len(head)
			return nil
		}
		c.pending = c.pending[len(head):]
		if now := time.Duration(c.since.Load()); now-renewed > time.Second || renewed == 0 {
			renewed = now
			_ = c.SetReadDeadline(time.Now().Add(idleTimeout))
		}
	}
}

// fill reads more into pending, which must have room.
func (c *clientConn) fill() error {
	if c.buffer == nil {
		c.buffer = make([]byte, plainHeadBytes)
	}
	kept := copy(c.buffer, c.pending)
	n, err := c.quick.Read(c.buffer[kept:])
	if c.pending = c.buffer[:kept+n]; n > 0 {
		return nil
	}
	return err
}

// unread puts back bytes that the server had read past a CONNECT.
func (c *clientConn) unread(b []byte) { c.pending = slices.Concat(b, c.pending) }

// A batch is a piece of a body, with room for a response head and TLS framing.
type batch [pieceSize + 8<<10]byte

var batches = sync.Pool{New: func() any { return new(batch) }}

// together sends what write writes in as few system calls as it can. net/http
// and TLS would each cut it up, and every part would wake the client.
func (c *clientConn) together(write func() error) error {
	room := batches.Get().(*batch)
	defer batches.Put(room)
	c.writing.Lock()
	c.unsent = room[:0]
	c.writing.Unlock()
	err := write()
	c.writing.Lock()
	defer c.writing.Unlock()
	if len(c.unsent) > 0 && err == nil {
		c.beforeWrite()
		_, err = c.Conn.Write(c.unsent)
	}
	c.unsent = nil
	return err
}

func (c *clientConn) Write(b []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if len(b) <= cap(c.unsent)-len(c.unsent) {
		c.unsent = append(c.unsent, b...)
		return len(b), nil
	}
	c.beforeWrite()
	if len(c.unsent) == 0 {
		return c.Conn.Write(b)
	}
	both := net.Buffers{c.unsent, b}
	c.unsent = c.unsent[:0]
	if _, err := both.WriteTo(c.Conn); err != nil {
		return 0, err
	}
	return len(b), nil
}

func (c *clientConn) beforeWrite() {
	now := int64(uptime())
	c.since.Store(now)
	if last := c.deadline.Load(); last == 0 || now-last > int64(time.Second) {
		c.deadline.Store(now)
		_ = c.SetWriteDeadline(time.Now().Add(writeStall))
	}
}

// CloseWrite lets tunnels and net/http end one direction.
func (c *clientConn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return c.Close()
}

// reset makes Close end the connection with an error.
func (c *clientConn) reset() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
}

func (c *clientConn) Close() error {
	c.p.clients.remove(c)
	return c.Conn.Close()
}
