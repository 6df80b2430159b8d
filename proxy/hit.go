package proxy

import (
	"bytes"
	"net/http"
	"net/textproto"
	"net/url"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"hopcache/internal/store"
	"hopcache/proxy/httpcache"
)

// hitScratch is a connection's memory for the request being looked at.
type hitScratch struct {
	req    http.Request
	values []string
	head   []byte
}

// parse reads a request head that ends in an empty line. It returns nil unless
// that is, beyond doubt, a whole HTTP/1.1 GET that leaves the connection as it
// is; net/http is the judge of the rest. The result lasts until the next call.
func (s *hitScratch) parse(head []byte) *http.Request {
	line, fields, _ := strings.Cut(string(head), "\r\n")
	target, isGet := strings.CutPrefix(line, "GET ")
	target, isHTTP := strings.CutSuffix(target, " HTTP/1.1")
	if !isGet || !isHTTP || strings.Contains(target, " ") {
		return nil
	}
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return nil
	}
	if s.req.Header == nil {
		s.req.Method, s.req.Header = http.MethodGet, make(http.Header)
	}
	h := s.req.Header
	clear(h)
	s.req.URL, s.values = u, s.values[:0]
	for {
		if line, fields, _ = strings.Cut(fields, "\r\n"); line == "" {
			break
		}
		name, value, ok := strings.Cut(line, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil
		}
		name = textproto.CanonicalMIMEHeaderKey(name)
		s.values = append(s.values, textproto.TrimString(value))
		if n := len(s.values); h[name] == nil {
			h[name] = s.values[n-1 : n : n]
		} else {
			h[name] = append(h[name], s.values[n-1])
		}
	}
	if len(h["Host"]) != 1 || !httpguts.ValidHostHeader(h["Host"][0]) ||
		h["Content-Length"] != nil || h["Transfer-Encoding"] != nil || h["Upgrade"] != nil || h["Expect"] != nil {
		return nil
	}
	if c := h["Connection"]; c != nil && (len(c) > 1 || !strings.EqualFold(c[0], "keep-alive")) {
		return nil
	}
	delete(h, "Host")
	return &s.req
}

// answerHit sends the whole of a fresh object that is in memory, if that is the
// answer to req. It is a shortcut past net/http and goproxy, and decides by the
// same rules as the long way.
func (c *clientConn) answerHit(req *http.Request) (answered bool, err error) {
	p, h := c.p, req.Header
	if !req.URL.IsAbs() || h["Range"] != nil || h["If-None-Match"] != nil || h["If-Modified-Since"] != nil {
		return false, nil
	}
	x, err := p.newExchange(req, ownDevice)
	if err != nil || p.admit(x) != nil || !x.cacheable() {
		return false, nil
	}
	copies := p.copies(x)
	if len(copies) == 0 {
		return false, nil
	}
	best := copies[0]
	if best.meta.Status != http.StatusOK || best.match != httpcache.Verbatim || !best.Satisfies(x.cc) {
		return false, nil
	}
	body, ok := best.entry.Bytes()
	if !ok || int64(len(body)) != best.meta.Size {
		return false, nil
	}
	x.status = hit(best)

	s := &c.scratch
	s.head = append(append(s.head[:0], best.head()...), "Age: "...)
	s.head = strconv.AppendInt(s.head, int64(best.Age/time.Second), 10)
	s.head = append(x.status.append(append(s.head, "\r\nCache-Status: "...)), "\r\n\r\n"...)
	c.phase.Store(int32(http.StateActive))
	c.beforeWrite()
	err = c.quick.Send(s.head, body, &p.files, &best.demand)
	c.phase.Store(int32(http.StateIdle))
	p.cfg.Store.Touch(x.id)
	p.record(x, c, http.StatusOK, int64(len(body)), err)
	return true, err
}

// responseHead is the part of a hit's head that is the same for every client.
func (p *Proxy) responseHead(meta *store.Meta) []byte {
	var b bytes.Buffer
	b.WriteString("HTTP/1.1 200 OK\r\n")
	_ = meta.Header.Write(&b)
	b.WriteString("Content-Length: " + strconv.FormatInt(meta.Size, 10) + "\r\nVia: " + p.via + "\r\n")
	return b.Bytes()
}
