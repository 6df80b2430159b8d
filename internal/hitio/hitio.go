// Package hitio reads requests and sends bodies from memory for as little
// processor time as the system allows. On Linux it does two things that package
// net does not; elsewhere it is plain reads and writes.
//
// It calls the kernel without telling Go's scheduler. The sockets never block,
// but a call takes long enough for the scheduler to hand its processor to
// another thread, and those hand-overs cost a fifth of all hits.
//
// And it puts a body that is in great demand in an anonymous file, whose pages
// the kernel lends to each socket instead of copying them. The store's own files
// would not do: their bytes are verified only as they are read.
package hitio

import "net"

// A Conn is for one goroutine at a time. Deadlines and Close are the wrapped connection's.
type Conn struct {
	conn   net.Conn
	socket *socket // nil if there is no way past package net
}

// Wrap makes a Conn.
func Wrap(conn net.Conn) Conn { return Conn{conn, socketOf(conn)} }

// Read is net.Conn's.
func (c Conn) Read(b []byte) (int, error) {
	if c.socket != nil {
		if n := c.socket.read(b); n > 0 {
			return n, nil
		}
	}
	return c.conn.Read(b) // which also finds the end, or the error
}

// Send writes head and then body. The same d goes with every send of that body.
func (c Conn) Send(head, body []byte, files *Files, d *Demand) error {
	if c.socket != nil {
		sent := c.socket.offer(head, body, files.lend(d, body))
		if head, body = head[min(sent, len(head)):], body[max(sent-len(head), 0):]; len(head)+len(body) == 0 {
			return nil
		}
	}
	_, err := (&net.Buffers{head, body}).WriteTo(c.conn)
	return err
}
