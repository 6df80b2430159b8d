// Package splice joins two connections into a tunnel.
package splice

import (
	"errors"
	"io"
	"sync"
	"time"
)

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// Join copies in both directions until both have ended, or until nothing has
// moved for idle. The end of one direction is passed on with CloseWrite where
// there is one, so a reply still arrives. It closes a and b, and returns the
// bytes written to each.
func Join(a, b io.ReadWriteCloser, idle time.Duration) (toA, toB int64) {
	closeBoth := sync.OnceFunc(func() {
		_ = a.Close()
		_ = b.Close()
	})
	defer closeBoth()
	timer := time.AfterFunc(idle, closeBoth)
	defer timer.Stop()

	pump := func(dst io.Writer, src io.Reader) (total int64) {
		buf := buffers.Get().(*[32 << 10]byte)
		defer buffers.Put(buf)
		for {
			n, err := src.Read(buf[:])
			if n > 0 {
				timer.Reset(idle)
				if _, err := dst.Write(buf[:n]); err != nil {
					return total // dst may still have something to say
				}
				total += int64(n)
			}
			if err == nil {
				continue
			}
			half, ok := dst.(interface{ CloseWrite() error })
			if !errors.Is(err, io.EOF) || !ok || errors.Is(half.CloseWrite(), errors.ErrUnsupported) {
				closeBoth()
			}
			return total
		}
	}
	var other sync.WaitGroup
	other.Go(func() { toA = pump(a, b) })
	toB = pump(b, a)
	other.Wait()
	return toA, toB
}
