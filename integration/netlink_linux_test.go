package integration

import (
	"fmt"
	"os"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"hopcache/internal/testnet"
)

// With this as its first argument, the test binary runs the rest as Android
// would: unable to open a netlink socket.
const denyNetlinkArgument = "without-netlink"

func init() {
	if len(os.Args) < 3 || os.Args[1] != denyNetlinkArgument {
		return
	}
	const load, equal, verdict = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load, K: 0}, // the call's number
		{Code: equal, K: unix.SYS_SOCKET, Jf: 3},
		{Code: load, K: 16}, // its first argument
		{Code: equal, K: unix.AF_NETLINK, Jf: 1},
		{Code: verdict, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EACCES)},
		{Code: verdict, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	runtime.LockOSThread()
	err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
	if err == nil {
		if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
			err = errno
		} else {
			err = unix.Exec(os.Args[2], os.Args[2:], os.Environ())
		}
	}
	fmt.Fprintln(os.Stderr, "deny netlink:", err)
	os.Exit(1)
}

func TestDiscoveryWithInterfaceListingDenied(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	for name, blocked := range map[string]string{"beacons": "udp dport 5353", "mDNS": "udp dport 27128"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, testnet.IPv4, "abc", "c")
			m.Down(m.hosts["a"])
			for name, h := range m.hosts {
				m.drop(name, blocked)
				n := h.NewNode(name)
				n.Command = append([]string{self, denyNetlinkArgument}, n.Command...)
				m.nodes[name] = n.Start()
				var status struct{ Discovery map[string]any }
				if err := n.API("/api/status", &status); err != nil || status.Discovery["list_error"] == nil {
					t.Fatalf("listing was not denied: %v, %v", status, err)
				}
			}
			meshWithin(t, "finding a neighbour", m.nodes["b"].WaitPeer("c"), 3*time.Second)
			m.Up(m.hosts["a"])
			m.works()
		})
	}
}
