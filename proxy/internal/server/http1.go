package server

import (
	"bytes"
	"net"
	"net/http"
	"net/textproto"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"hopcache/internal/web"
	"hopcache/proxy/internal/exchange"
)

// headRoom is the room for a request's head that a connection starts with.
const headRoom = 4 << 10

// http1Conn is a client's HTTP/1 connection as net/http sees it, above TLS if
// there is any. Between the server's requests, its Read answers hits itself
// (hit.go), and it hands the other requests over one at a time. After anything
// that blurs where a request ends, it passes all bytes through.
//
// Its fields belong to whoever reads; net/http never reads twice at once.
type http1Conn struct {
	net.Conn
	client *clientConn
	hits   bool     // Hits may be answered here.
	site   *url.URL // On an intercepted connection, this is the origin that it was opened for.

	transparent bool
	handedOver  bool   // The server has a request that it has not finished.
	owed        int64  // The server has this many bytes of that request yet to read.
	pending     []byte // These bytes are read, and not yet consumed.
	buffer      []byte
	head        requestHead
	reply       []byte // This is the head of the last hit, kept for its memory.
}

func (c *http1Conn) socket() *clientConn { return c.client }

// enter follows the server's view of the connection.
func (c *http1Conn) enter(state http.ConnState) {
	if c.client.enter(state); state == http.StateIdle {
		c.handedOver = false
	}
}

func (c *http1Conn) Read(b []byte) (n int, err error) {
	if !c.transparent && !c.handedOver && c.owed == 0 {
		if err := c.nextRequest(); err != nil {
			return 0, err
		}
	}
	if !c.transparent {
		if c.owed == 0 && len(c.pending) == 0 {
			// The server is watching for the client to leave. What comes instead is
			// the next request, which it must not see yet.
			return 0, c.fill()
		}
		b = b[:min(int64(len(b)), c.owed)]
	}
	if len(c.pending) > 0 {
		n = copy(b, c.pending)
		c.pending = c.pending[n:]
	} else {
		n, err = c.Conn.Read(b)
	}
	c.owed -= int64(n)
	return n, err
}

// nextRequest answers hits until a request comes that is the server's.
func (c *http1Conn) nextRequest() error {
	var renewed time.Duration
	for {
		end := bytes.Index(c.pending, []byte("\r\n\r\n"))
		if end < 0 && len(c.pending) < exchange.MaxHeaderBytes && !bytes.Contains(c.pending, []byte("\n\n")) && !bytes.Contains(c.pending, []byte("\n\r\n")) {
			if err := c.fill(); err != nil {
				return err
			}
			continue
		}
		if end < 0 || !c.head.parse(c.pending[:end+4]) {
			c.transparent = true
			c.shield()
			return nil
		}
		if answered, err := c.answerHit(); err != nil {
			return err
		} else if !answered {
			c.handedOver, c.owed = true, int64(end+4+c.shield())+c.head.req.ContentLength
			return nil
		}
		c.pending = c.pending[end+4:]
		if now := time.Duration(c.client.since.Load()); now-renewed > time.Second || renewed == 0 {
			renewed = now
			_ = c.SetReadDeadline(time.Now().Add(idleTimeout))
		}
	}
}

// fill reads more into pending.
func (c *http1Conn) fill() error {
	if len(c.pending) >= len(c.buffer) {
		c.buffer = make([]byte, max(2*len(c.pending), headRoom))
	}
	kept := copy(c.buffer, c.pending)
	n, err := c.Conn.Read(c.buffer[kept:])
	if c.pending = c.buffer[:kept+n]; n > 0 {
		return nil
	}
	return err
}

// shield applies shieldTarget to the pending request, and returns the bytes that it has gained.
func (c *http1Conn) shield() int {
	line, _, _ := bytes.Cut(c.pending, []byte("\n"))
	if bytes.IndexByte(line, '%') < 0 {
		return 0
	}
	method, rest, _ := strings.Cut(string(line), " ")
	shielded := method + " " + shieldTarget(rest)
	c.pending = slices.Concat([]byte(shielded), c.pending[len(line):])
	return len(shielded) - len(line)
}

// unread puts back bytes that were read past a CONNECT.
func (c *http1Conn) unread(b []byte) { c.pending = slices.Concat(b, c.pending) }

// CloseWrite lets tunnels and net/http end one direction.
func (c *http1Conn) CloseWrite() error { return closeWrite(c.Conn) }

// strayPercent stands for a % that starts no escape, while net/http has the request.
const strayPercent = "%00%25%00"

// shieldTarget hides from net/http what it would refuse in a request's target.
// Browsers send "/100%.html" as it is, and origins serve it.
func shieldTarget(target string) string {
	site, path, query := web.SplitTarget(target)
	parts := strings.Split(path, "%")
	for i, part := range parts[1:] {
		if _, err := strconv.ParseUint(part[:min(2, len(part))], 16, 8); err != nil || len(part) < 2 {
			parts[i+1] = strayPercent + part
		} else {
			parts[i+1] = "%" + part
		}
	}
	return site + strings.Join(parts, "") + query
}

// restoreTarget gives r the very path that its client sent.
func restoreTarget(r *http.Request) {
	_, path, _ := web.SplitTarget(r.RequestURI)
	web.SetPath(r.URL, strings.ReplaceAll(path, strayPercent, "%"))
}

// requestHead is a connection's memory for the request being looked at.
type requestHead struct {
	req    http.Request // It has no URL, and lasts until the next parse.
	values []string
}

// parse reads a head that ends in an empty line. It reports whether that is,
// beyond doubt, an HTTP/1.1 request of a known length that leaves the connection
// as it is. net/http is the judge of the rest.
func (s *requestHead) parse(head []byte) bool {
	r := &s.req
	line, fields, _ := strings.Cut(string(head), "\r\n")
	line, isHTTP := strings.CutSuffix(line, " HTTP/1.1")
	r.Method, r.RequestURI, _ = strings.Cut(line, " ")
	if !isHTTP || r.Method == http.MethodConnect || !httpguts.ValidHeaderFieldName(r.Method) ||
		strings.ContainsFunc(r.RequestURI, func(c rune) bool { return c <= ' ' || c == 0x7f }) {
		return false
	}
	if r.Header == nil {
		r.Header = make(http.Header)
	}
	h := r.Header
	clear(h)
	for s.values = s.values[:0]; ; {
		if line, fields, _ = strings.Cut(fields, "\r\n"); line == "" {
			break
		}
		name, value, ok := strings.Cut(line, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return false
		}
		name = textproto.CanonicalMIMEHeaderKey(name)
		s.values = append(s.values, textproto.TrimString(value))
		if n := len(s.values); h[name] == nil {
			h[name] = s.values[n-1 : n : n]
		} else {
			h[name] = append(h[name], s.values[n-1])
		}
	}
	host, length, connection := h["Host"], h["Content-Length"], h["Connection"]
	if len(host) != 1 || !httpguts.ValidHostHeader(host[0]) || len(length) > 1 || h["Transfer-Encoding"] != nil || h["Upgrade"] != nil ||
		connection != nil && (len(connection) > 1 || !strings.EqualFold(connection[0], "keep-alive")) {
		return false
	}
	r.Host, r.ContentLength = host[0], 0
	delete(h, "Host")
	if length != nil {
		n, err := strconv.ParseUint(length[0], 10, 62)
		r.ContentLength = int64(n)
		return err == nil
	}
	return true
}
