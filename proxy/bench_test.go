package proxy

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
)

// These are for profiles. internal/bench has the comparisons with other proxies.

func benchOrigin(b *testing.B, size int) string {
	body := noise(size)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		set(w, "Cache-Control: max-age=3600", `Etag: "x"`, "Content-Type: image/png", "Content-Length: "+strconv.Itoa(size))
		_, _ = io.WriteString(w, body)
	}))
	b.Cleanup(origin.Close)
	return origin.URL
}

// benchClient returns a function that gets a URL over one kept connection.
func benchClient(b *testing.B, n *node) func(url, detail string) {
	conn := must(net.Dial("tcp", n.addr))
	b.Cleanup(func() { _ = conn.Close() })
	replies := bufio.NewReaderSize(conn, 64<<10)
	return func(url, detail string) {
		_, _ = io.WriteString(conn, "GET "+url+" HTTP/1.1\r\nHost: x\r\nAccept: */*\r\n\r\n")
		resp := must(http.ReadResponse(replies, nil))
		_, err := replies.Discard(int(resp.ContentLength)) //nolint:bodyclose // read past it
		if status := resp.Header.Get("Cache-Status"); err != nil || !strings.Contains(status, detail) {
			b.Fatal(status, err)
		}
	}
}

func BenchmarkHit(b *testing.B) {
	url, get := benchOrigin(b, 1<<10), benchClient(b, startNode(b, "a"))
	get(url, "origin")
	for b.Loop() {
		get(url, "local")
	}
}

func BenchmarkMiss(b *testing.B) {
	url, get := benchOrigin(b, 32<<10), benchClient(b, startNode(b, "a"))
	for i := 0; b.Loop(); i++ {
		get(url+"/"+strconv.Itoa(i), "origin")
	}
}
