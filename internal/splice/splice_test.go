package splice

import (
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func tcpPair(t *testing.T) (near, far *net.TCPConn) {
	t.Helper()
	ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	if near, err = net.DialTCP("tcp", nil, ln.Addr().(*net.TCPAddr)); err == nil {
		far, err = ln.AcceptTCP()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { near.Close(); far.Close() })
	return near, far
}

func TestReplyArrivesAfterHalfClose(t *testing.T) {
	client, a := tcpPair(t)
	b, server := tcpPair(t)
	totals := make(chan [2]int64)
	go func() {
		toA, toB := Join(a, b, time.Minute)
		totals <- [2]int64{toA, toB}
	}()
	for _, turn := range []struct {
		from, to *net.TCPConn
		text     string
	}{{client, server, "question"}, {server, client, "answer"}} {
		_, err := io.WriteString(turn.from, turn.text)
		if err = errors.Join(err, turn.from.CloseWrite()); err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(turn.to); string(got) != turn.text || err != nil {
			t.Fatalf("got %q, %v; want %q", got, err, turn.text)
		}
	}
	if got := <-totals; got != [2]int64{6, 8} {
		t.Errorf("totals %v, want 6 and 8", got)
	}
}

func TestEndWithoutHalfCloseEndsBoth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, a := net.Pipe()
		b, server := net.Pipe()
		go Join(a, b, time.Hour)
		start := time.Now()
		server.Close()
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || time.Since(start) != 0 {
			t.Errorf("%v after %v, want EOF at once", err, time.Since(start))
		}
	})
}

func TestOnlySilenceCountsAsIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, a := net.Pipe()
		b, server := net.Pipe()
		go Join(a, b, time.Minute)
		go func() {
			for range 5 {
				time.Sleep(50 * time.Second)
				_, _ = server.Write([]byte("x")) // the reader counts
			}
		}()
		start := time.Now()
		got, _ := io.ReadAll(client)
		if took := time.Since(start); len(got) != 5 || took != 5*50*time.Second+time.Minute {
			t.Errorf("%d bytes in %v", len(got), took)
		}
	})
}
