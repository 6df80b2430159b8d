package main

import (
	"bufio"
	"context"
	"io"
	"strconv"
	"strings"

	"hopcache/internal/testnet"
)

// startShim returns an address at which the suite, which knows nothing of
// proxies, reaches its server through one. The shim changes only the request
// target and Host. It works on bytes, since an HTTP library would repair the
// malformed messages that the suite sends on purpose.
func startShim(h *testnet.Host, proxy string) string {
	l := h.Listen("127.0.0.1:0")
	go func() {
		for client, err := l.Accept(); err == nil; client, err = l.Accept() {
			go func() {
				defer client.Close()
				upstream, err := h.DialContext(context.Background(), "tcp", proxy)
				if err != nil {
					return
				}
				go func() {
					defer upstream.Close()
					for r := bufio.NewReader(client); forwardRequest(upstream, r) == nil; {
					}
				}()
				_, _ = io.Copy(client, upstream) // the suite reports a broken response
			}()
		}
	}()
	return l.Addr().String()
}

func forwardRequest(w io.Writer, r *bufio.Reader) error {
	line, err := r.ReadString('\n')
	if err != nil {
		return err
	}
	head := strings.Replace(line, " /", " http://"+originAddr+"/", 1)
	var length int64 // the suite never sends a chunked request
	for line != "\r\n" {
		if line, err = r.ReadString('\n'); err != nil {
			return err
		}
		switch name, value, _ := strings.Cut(line, ":"); strings.ToLower(name) {
		case "host":
			line = "Host: " + originAddr + "\r\n"
		case "content-length":
			if length, err = strconv.ParseInt(strings.TrimSpace(value), 10, 64); err != nil {
				return err
			}
		}
		head += line
	}
	if _, err := io.WriteString(w, head); err != nil {
		return err
	}
	_, err = io.CopyN(w, r, length)
	return err
}
