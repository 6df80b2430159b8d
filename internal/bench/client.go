package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"hopcache/internal/testnet"
)

// An object is something that testnet.Objects serves.
type object struct {
	origin *testnet.Origin
	path   string
	size   int
}

func (o object) url() string {
	return fmt.Sprintf("%s%s?size=%d&cc=max-age%%3D86400", o.origin.URL, o.path, o.size)
}

func (o object) wantFetches(t testnet.T, want int) {
	if got := o.origin.Hits(o.path); got != want {
		t.Fatalf("%s reached the origin %d times, not %d", o.path, got, want)
	}
}

// A client asks one proxy over one kept connection. It is thinner than
// http.Client, whose own time would pull every ratio toward 1.
type client struct {
	host   *testnet.Host
	proxy  string
	conn   net.Conn
	reader *bufio.Reader
	body   []byte
}

func newClient(t testnet.T, host *testnet.Host, proxy string) *client {
	c := &client{host: host, proxy: proxy}
	t.Cleanup(c.close)
	return c
}

func (c *client) close() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// get fetches and checks an object, and returns the time to its last byte.
func (c *client) get(o object) (took time.Duration, status testnet.CacheStatus, err error) {
	if c.conn == nil {
		if c.conn, err = c.host.DialContext(context.Background(), "tcp", c.proxy); err != nil {
			return 0, status, err
		}
		c.reader = bufio.NewReaderSize(c.conn, 64<<10)
	}
	if len(c.body) < o.size {
		c.body = make([]byte, o.size)
	}
	request := fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", o.url(), o.origin.Addr)
	if err := c.conn.SetDeadline(time.Now().Add(time.Minute + time.Duration(o.size)*time.Microsecond)); err != nil {
		return 0, status, err
	}

	start := time.Now()
	if _, err := c.conn.Write(request); err != nil {
		return 0, status, err
	}
	resp, err := http.ReadResponse(c.reader, nil)
	if err != nil {
		return 0, status, fmt.Errorf("%s: %w", o.path, err)
	}
	n, err := io.ReadFull(resp.Body, c.body[:o.size])
	extra, _ := io.Copy(io.Discard, resp.Body)
	took = time.Since(start)

	if resp.Close {
		c.close()
	}
	if err != nil || extra > 0 || resp.StatusCode != http.StatusOK || !bytes.Equal(c.body[:n], testnet.Body(o.path, o.size)) {
		return 0, status, fmt.Errorf("%s through %s: %s with a wrong body of %d bytes (%v)", o.path, c.proxy, resp.Status, int64(n)+extra, err)
	}
	return took, testnet.ParseCacheStatus(resp.Header), nil
}

// medianTime fetches the objects, and returns the median time in microseconds.
// A reply from hopcache must have come from source.
func (c *client) medianTime(t testnet.T, objects []object, source string) float64 {
	c.close() // the proxy may have given up on an idle connection
	times := make([]float64, len(objects))
	for i, o := range objects {
		took, status, err := c.get(o)
		must(t, err)
		if status.Detail != "" && status.Detail != source {
			t.Fatalf("%s came from %s, not %s", o.path, status.Detail, source)
		}
		times[i] = float64(took) / float64(time.Microsecond)
	}
	return median(times)
}

// A catalogue hands out objects that nobody has asked for yet.
type catalogue struct {
	origin *testnet.Origin
	issued int
}

func (c *catalogue) fresh(n, size int) []object {
	objects := make([]object, n)
	for i := range objects {
		c.issued++
		objects[i] = object{c.origin, fmt.Sprint("/", c.issued), size}
	}
	return objects
}
