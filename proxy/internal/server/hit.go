package server

import (
	"crypto/tls"
	"net/http"
	"strconv"
	"strings"
	"time"

	"hopcache/internal/web"
	"hopcache/proxy/internal/cache"
)

// answerHit answers the request that was just parsed if the cache has a hit for
// it. This is a shortcut past net/http and goproxy; whatever it doubts goes there.
func (c *http1Conn) answerHit() (answered bool, err error) {
	s, in := c.client.server, &c.head.req
	if !c.hits || in.Method != http.MethodGet || in.Header["Expect"] != nil || strings.Contains(in.RequestURI, "#") {
		return false, nil
	}
	if in.URL, err = web.ParseURL(in.RequestURI); err != nil ||
		c.site != nil && !aimAt(c.site, in) || c.site == nil && !s.authorised(c.client, in) {
		return false, nil
	}
	req, err := s.node.NewRequest(in, c.client.caller)
	if req.Client = c.client.addr; err != nil {
		return false, nil
	}
	hit, ok := s.cache.Hit(req)
	if !ok {
		return false, nil
	}
	c.reply = appendHead(c.reply[:0], &hit, s.node.Via)
	c.client.phase.Store(int32(http.StateActive))
	answered, err = c.send(c.reply, &hit)
	if c.client.phase.Store(int32(http.StateIdle)); answered {
		s.record(req, &hit.Result, hit.Code, hit.Span.End-hit.Span.Start, err)
	}
	return answered, err
}

func appendHead(b []byte, hit *cache.Hit, via string) []byte {
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(hit.Code), 10)
	b = append(append(append(append(b, ' '), http.StatusText(hit.Code)...), "\r\n"...), hit.Fields...)
	if hit.Code == http.StatusPartialContent {
		b = strconv.AppendInt(append(b, "Content-Range: bytes "...), hit.Span.Start, 10)
		b = strconv.AppendInt(append(b, '-'), hit.Span.End-1, 10)
		b = append(strconv.AppendInt(append(b, '/'), hit.Stored.Size, 10), "\r\n"...)
	}
	if hit.Code != http.StatusNotModified {
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), hit.Span.End-hit.Span.Start, 10), "\r\n"...)
	}
	if hit.Status.Edition == 0 {
		b = strconv.AppendInt(append(b, "Age: "...), int64(hit.Age/time.Second), 10)
	} else { // An edition's replies have no date of their own, and so no age.
		b = time.Now().UTC().AppendFormat(append(b, "Date: "...), http.TimeFormat)
	}
	b = append(append(b, "\r\nVia: "...), via...)
	return append(hit.Status.Append(append(b, "\r\nCache-Status: "...)), "\r\n\r\n"...)
}

// send sends a hit, unless its bytes prove damaged before any has left.
func (c *http1Conn) send(head []byte, hit *cache.Hit) (begun bool, err error) {
	c.client.beforeWrite()
	secured, isSecured := c.Conn.(*tls.Conn)
	sent := 0
	if !isSecured {
		sent = c.client.out.Offer(head, hit.File(), hit.Span.Start, hit.Span.End)
	}
	if sent == len(head)+int(hit.Span.End-hit.Span.Start) {
		return true, nil
	}
	body, err := hit.Bytes()
	if err != nil && sent == 0 {
		return false, nil
	} else if err != nil {
		return true, err
	}
	defer hit.Release()
	if !isSecured {
		return true, c.client.out.Send(head[min(sent, len(head)):], body[max(sent-len(head), 0):])
	}
	return true, c.client.together(func() error {
		const small = 4 << 10 // Copying this much costs less than a TLS record of its own.
		if len(body) <= small {
			head, body = append(head, body...), nil
			c.reply = head
		}
		if _, err := secured.Write(head); err != nil || body == nil {
			return err
		}
		_, err := secured.Write(body)
		return err
	})
}
