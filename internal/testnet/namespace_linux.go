package testnet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// startIsolated starts cmd in new network and mount namespaces, as root of a
// new user namespace if that is what it takes.
func startIsolated(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET, Unshareflags: unix.CLONE_NEWNS, Pdeathsig: unix.SIGKILL}
	if os.Geteuid() != 0 {
		mapUser(cmd.SysProcAttr, 0)
	}
	return cmd.Start()
}

func mapUser(attr *syscall.SysProcAttr, id int) {
	attr.Cloneflags |= unix.CLONE_NEWUSER
	attr.UidMappings = []syscall.SysProcIDMap{{ContainerID: id, HostID: os.Geteuid(), Size: 1}}
	attr.GidMappings = []syscall.SysProcIDMap{{ContainerID: id, HostID: os.Getegid(), Size: 1}}
}

// Unprivileged makes cmd, which would otherwise start as root and switch to a
// user that our namespace may not have, see itself as an ordinary user. It
// keeps our access to files.
func Unprivileged(cmd *exec.Cmd) {
	if os.Geteuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr = new(syscall.SysProcAttr)
		mapUser(cmd.SysProcAttr, nobody)
	}
}

// tie makes cmd die with us, and lets kill end its children too.
func tie(cmd *exec.Cmd) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = unix.SIGKILL
	cmd.SysProcAttr.Setpgid = !cmd.SysProcAttr.Setsid
}

func kill(p *os.Process) { _ = unix.Kill(-p.Pid, unix.SIGKILL) } // it may have ended

// onThread moves this thread to another network namespace, calls f, and moves
// it back. Sockets and children that f makes stay in that namespace.
func onThread(move, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		return err
	}
	defer home.Close()
	// Moving to where we are proves that we shall be allowed back.
	if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
		return err
	}
	if err := move(); err != nil {
		return err
	}
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(fmt.Sprint("a thread is stuck in a test's namespace: ", err))
		}
	}()
	return f()
}

func inNamespace(ns *os.File, f func() error) error {
	return onThread(func() error { return unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET) }, f)
}

func newNamespace() (ns *os.File, err error) {
	err = onThread(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() error {
		if err := loopbackUp(); err != nil {
			return err
		}
		ns, err = os.Open(threadNamespace)
		return err
	})
	return ns, err
}

func loopbackUp() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	req, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	req.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK | unix.IFF_RUNNING)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, req)
}

// tap is a packet socket that receives each frame arriving at an interface of
// the calling thread's namespace.
type tap struct{ *os.File }

func openTap() (tap, error) {
	all := int(binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}))
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, all)
	if err != nil {
		return tap{}, err
	}
	t := tap{os.NewFile(uintptr(fd), "tap")}
	const room = 64 << 20
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, room) != nil {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, room)
	}
	if err := errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)); err != nil {
		t.Close()
		return tap{}, err
	}
	return t, nil
}

// drain passes on the frames still queued, and says how many were ever lost.
func (t tap) drain(buf []byte, frame func([]byte)) (lost int, err error) {
	raw, err := t.SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		for {
			n, err := unix.Read(int(fd), buf)
			if err != nil {
				break
			}
			frame(buf[:n])
		}
		var stats *unix.TpacketStats
		if stats, err = unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			lost = int(stats.Drops)
		}
	})
	return lost, errors.Join(err, controlErr)
}

// counters reads the traffic of an interface of the calling thread's namespace.
func counters(iface string) (received, sent Traffic, err error) {
	table, err := os.ReadFile("/proc/thread-self/net/dev")
	if err != nil {
		return received, sent, err
	}
	for line := range strings.Lines(string(table)) {
		if name, numbers, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == iface {
			var skip int64
			_, err = fmt.Sscan(numbers, &received.Bytes, &received.Frames, &skip, &skip, &skip, &skip, &skip, &skip, &sent.Bytes, &sent.Frames)
			return received, sent, err
		}
	}
	return received, sent, &net.AddrError{Err: "no such interface", Addr: iface}
}
