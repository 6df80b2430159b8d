package link

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	busyEvery = 250 * time.Millisecond
	// The list of interfaces is read this often, or more rarely if the system
	// reports changes.
	pollEvery        = 2 * time.Second
	pollWatchedEvery = 10 * time.Second

	// After a change of interfaces, beacons go out on these rounds of
	// busyEvery. The late ones outlast IPv6's check for duplicate addresses,
	// during which nothing can be sent.
	beaconRounds = 1<<0 | 1<<1 | 1<<3 | 1<<6 | 1<<9 | 1<<13
)

// watch follows the system's reports of changed interfaces, if it makes any,
// and returns how often to poll.
func (l *Link) watch() time.Duration {
	reports := interfaceReports()
	if reports == nil {
		return pollEvery
	}
	context.AfterFunc(l.ctx, func() { _ = reports.Close() })
	l.workers.Go(func() {
		for buf := make([]byte, 16<<10); ; {
			if _, err := reports.Read(buf); err != nil && !l.sleep(busyEvery) { // an overflow is a report too
				return
			}
			l.outdated.Store(true)
			signal(l.wake)
		}
	})
	return pollWatchedEvery
}

// maintain does the link's timed work. An idle node wakes only to poll.
func (l *Link) maintain(poll time.Duration) {
	polled := time.Now()
	var rounds uint
	for {
		// Changes come in bunches: the carrier, then one address after another.
		if l.outdated.Swap(false) || rounds > 1 || time.Since(polled) >= poll-busyEvery/2 {
			polled = time.Now()
			l.refreshInterfaces()
		}
		var busy bool
		l.locked(func(out *outbox) {
			busy = l.review(out, time.Now())
			if rounds = beaconRounds >> l.beacons; rounds != 0 {
				l.beacons++
			}
		})
		if rounds&1 != 0 {
			l.broadcast([]byte{kindBeacon}, true)
		}
		if !busy && rounds <= 1 {
			select {
			case <-l.wake:
			case <-l.ctx.Done():
			case <-time.After(poll - busyEvery - time.Since(polled)):
			}
		}
		if !l.sleep(busyEvery) {
			return
		}
	}
}

// hail sends a beacon to addresses where a member may be. One that is there
// answers with a challenge.
func (l *Link) hail(addrs []netip.AddrPort) {
	l.locked(func(out *outbox) {
		for _, a := range addrs {
			out.add(a, l.sender.Seal(0, []byte{kindBeacon}))
		}
	})
}

// static is an entry of peer.static.
type static struct {
	text  string
	host  string
	port  uint16
	addrs []netip.AddrPort
	err   error // of resolving host
}

func parseStatic(text string) (*static, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.Trim(text, "[]"), strconv.Itoa(defaultPort)
	}
	n, err := strconv.ParseUint(port, 10, 16)
	_, notIP := netip.ParseAddr(host)
	if err != nil || n == 0 || host == "" || notIP != nil && strings.ContainsAny(host, ":/ ") {
		return nil, fmt.Errorf("peer.static: %q is not a host or host:port", text)
	}
	return &static{text: text, host: host, port: uint16(n)}, nil
}

func (l *Link) answers(s *static) bool {
	for _, n := range l.neighbours {
		for _, p := range n.paths {
			if p.verified && slices.Contains(s.addrs, p.addr) {
				return true
			}
		}
	}
	return false
}

// seek hails a static peer whenever it is not a neighbour.
func (l *Link) seek(s *static) {
	const slowest = 4 * time.Second
	for pause := busyEvery; ; pause = min(2*pause, slowest) {
		l.mu.Lock()
		found := l.answers(s)
		l.mu.Unlock()
		if !found {
			addrs, err := s.resolve(l.ctx)
			l.mu.Lock()
			if s.err = err; err == nil {
				s.addrs = addrs
			}
			addrs = s.addrs
			l.mu.Unlock()
			l.hail(addrs)
		}
		if !l.sleep(jitter(pause)) {
			return
		}
	}
}

func (s *static) resolve(ctx context.Context) ([]netip.AddrPort, error) {
	if ip, err := netip.ParseAddr(s.host); err == nil {
		return []netip.AddrPort{netip.AddrPortFrom(ip.Unmap(), s.port)}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", s.host)
	var addrs []netip.AddrPort
	for _, ip := range ips[:min(len(ips), maxPaths)] {
		addrs = append(addrs, netip.AddrPortFrom(ip.Unmap(), s.port))
	}
	return addrs, err
}

// jitter returns d give or take a quarter, so that nodes switched on together drift apart.
func jitter(d time.Duration) time.Duration {
	return d*3/4 + rand.N(d/2) //nolint:gosec // timing only
}
