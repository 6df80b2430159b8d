package hitio

import (
	"net"
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socket holds the arguments and result of the call under way, since a closure
// over them would be allocated for each.
type socket struct {
	raw             syscall.RawConn
	onRead, onWrite func(fd uintptr) (done bool)

	head, body []byte
	file       *os.File
	n          int
}

func socketOf(conn net.Conn) *socket {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	s := &socket{raw: raw}
	s.onRead, s.onWrite = s.tryRead, s.tryWrite
	return s
}

// read waits for bytes. It returns 0 at the end and on any error.
func (s *socket) read(b []byte) int {
	s.body, s.n = b, 0
	_ = s.raw.Read(s.onRead)
	return s.n
}

func (s *socket) tryRead(fd uintptr) bool {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(unsafe.SliceData(s.body))), uintptr(len(s.body)))
	s.n = count(n, errno)
	return errno != unix.EAGAIN
}

// offer gives the socket as much of head and body as it takes at once, and
// returns how much that was. If there is a file, it holds body. Since offer never
// waits, no slow client keeps the file open. Errors are left for the next write.
func (s *socket) offer(head, body []byte, file *os.File) int {
	s.head, s.body, s.file, s.n = head, body, file, 0
	_ = s.raw.Write(s.onWrite)
	s.body = nil // an idle connection must not keep it alive
	return s.n
}

func (s *socket) tryWrite(fd uintptr) bool {
	if s.file == nil {
		s.n = writeBoth(fd, s.head, s.body)
	} else if source, err := s.file.SyscallConn(); err == nil {
		_ = source.Control(func(from uintptr) { s.n = sendFile(fd, s.head, from, len(s.body)) })
	}
	return true
}

func writeBoth(fd uintptr, head, body []byte) int {
	both := [2]unix.Iovec{{Base: unsafe.SliceData(head)}, {Base: unsafe.SliceData(body)}}
	both[0].SetLen(len(head))
	both[1].SetLen(len(body))
	n, _, errno := unix.RawSyscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(&both)), uintptr(len(both)))
	return count(n, errno)
}

func sendFile(fd uintptr, head []byte, from uintptr, size int) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(unsafe.SliceData(head))), uintptr(len(head)), unix.MSG_MORE, 0, 0)
	if sent := count(n, errno); sent < len(head) {
		return sent
	}
	var offset int64 // a 32-bit kernel uses half of it, and zero is zero in either
	n, _, errno = unix.RawSyscall6(unix.SYS_SENDFILE, fd, from, uintptr(unsafe.Pointer(&offset)), uintptr(size), 0, 0)
	return len(head) + count(n, errno)
}

func count(n uintptr, errno unix.Errno) int {
	if errno != 0 {
		return 0
	}
	return int(n)
}

// anonymousFile returns a file in memory that holds body, or nil.
func anonymousFile(body []byte) *os.File {
	if runtime.GOOS == "android" { // where a call that the version does not allow ends the process
		return nil
	}
	fd, err := unix.MemfdCreate("hopcache", unix.MFD_CLOEXEC)
	if err != nil {
		return nil
	}
	file := os.NewFile(uintptr(fd), "hot body")
	if _, err := file.Write(body); err != nil {
		_ = file.Close()
		return nil
	}
	return file
}
