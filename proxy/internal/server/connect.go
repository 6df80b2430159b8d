package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"hopcache/internal/ca"
	"hopcache/internal/splice"
	"hopcache/internal/web"
	"hopcache/proxy/internal/exchange"
)

// tunnelIdle is how long a tunnel may carry nothing.
const tunnelIdle = 15 * time.Minute

// connect serves a CONNECT on its hijacked connection.
func (v *visit) connect(conn *http1Conn) {
	s, req, authority := v.server, v.req, v.server.node.Settings.Load().CA
	v.result.Status.Forward = exchange.FwdMethod
	if port, err := strconv.ParseUint(req.HTTP.URL.Port(), 10, 16); v.err == nil && (err != nil || port == 0) {
		v.err = exchange.Refuse(http.StatusBadRequest, "CONNECT needs a host and a port")
	}
	if v.err == nil {
		v.err = s.cache.Ladder.Admit(req)
	}
	if v.err == nil && authority.Intercepts(req.Host) {
		v.err = v.intercept(conn, authority)
	} else if v.err == nil {
		v.err = v.tunnel(conn)
	}
	if v.err != nil {
		resp := v.errorResponse() //nolint:bodyclose // Write closes it.
		v.stamp(resp)
		resp.Close = true
		_ = resp.Write(conn)
	}
}

func (v *visit) established(conn net.Conn) bool {
	_, err := fmt.Fprintf(conn, "HTTP/1.1 200 Connection established\r\nCache-Status: %s\r\n\r\n", v.result.Status)
	return err == nil
}

// tunnel carries the client's bytes untouched. It fails only before it has answered.
func (v *visit) tunnel(conn net.Conn) error {
	far, err := v.server.cache.Ladder.Tunnel(v.req, address(v.req), &v.result)
	if err != nil {
		return err
	}
	defer func() { _ = far.Close() }()
	defer context.AfterFunc(v.server.node.Context, func() { _ = far.Close() })()
	if v.status = http.StatusOK; v.established(conn) {
		v.sent, _ = splice.Join(conn, far, tunnelIdle)
	}
	return nil
}

// intercept ends the client's TLS here and serves the requests inside like any
// others. Nothing is dialled, so it works with the origin out of reach. It fails
// only before it has answered.
func (v *visit) intercept(outer *http1Conn, authority *ca.CA) error {
	s, host := v.server, v.req.Host
	issue := authority.Certificate
	if v.client.caller == exchange.Guest {
		issue = authority.GuestCertificate
	}
	certificate, err := issue(host)
	if err != nil {
		return exchange.Refuse(http.StatusInternalServerError, "no certificate could be made for "+host+": "+err.Error())
	}
	_ = outer.SetReadDeadline(time.Now().Add(headerTimeout))
	if !v.established(outer) {
		return nil
	}
	v.client.enter(http.StateIdle)
	first := make([]byte, 1)
	if _, err := io.ReadFull(outer, first); err != nil {
		return nil
	}
	outer.unread(first)
	// Browsers also tunnel ws:// to a listed host, without TLS.
	const tlsHandshake = 22
	inner, site, protocol := net.Conn(outer), &url.URL{Scheme: "http", Host: address(v.req)}, ""
	if first[0] == tlsHandshake {
		secured := tls.Server(outer, &tls.Config{
			Certificates: []tls.Certificate{*certificate}, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"},
			DynamicRecordSizingDisabled: true, // The client is near, so small first records gain nothing.
		})
		if err := secured.HandshakeContext(s.node.Context); err != nil {
			s.noteDistrust(host, err)
			return nil
		}
		inner, site.Scheme, protocol = secured, "https", secured.ConnectionState().NegotiatedProtocol
	}
	site.Host = web.Authority(site)
	server := s.httpServer(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodConnect || !aimAt(site, r) {
			http.Error(w, "hopcache: this connection was opened for "+site.Host, http.StatusMisdirectedRequest)
			return
		}
		s.handle(w, r, nil)
	})
	var conn servedConn = &http1Conn{Conn: inner, client: v.client, hits: true, site: site}
	if protocol == "h2" {
		conn = speakHTTP2(server, inner, v.client)
	}
	_ = server.Serve(&singleListener{conn: conn, client: v.client})
	return nil
}

// aimAt completes the URL of a request on a connection that was opened for
// site. It refuses one for another host, which would be sent there under this one's name.
func aimAt(site *url.URL, r *http.Request) bool {
	r.URL.Scheme, r.URL.Host = site.Scheme, cmp.Or(r.URL.Host, r.Host, site.Host)
	r.URL.Host = web.Authority(r.URL)
	return r.URL.Host == site.Host
}

// noteDistrust tells the operator, once in a while, of a client that refused our CA.
func (s *Server) noteDistrust(host string, err error) {
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		s.distrust.Do(func() {
			s.log.Warn().Str("host", host).Err(err).Msg("a client refused the intercepting certificate: run `hopcache ca` to see how to install it")
		})
	}
}

// singleListener yields one connection, and ends when its client's socket is closed.
type singleListener struct {
	conn   net.Conn
	client *clientConn
}

func (l *singleListener) Accept() (conn net.Conn, err error) {
	if conn, l.conn = l.conn, nil; conn != nil {
		return conn, nil
	}
	<-l.client.closed
	return nil, net.ErrClosed
}

func (l *singleListener) Close() error   { return nil }
func (l *singleListener) Addr() net.Addr { return l.client.LocalAddr() }
