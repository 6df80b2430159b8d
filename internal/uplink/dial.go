package uplink

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"time"
)

// addressStagger is RFC 8305's delay between attempts at a host's addresses.
const addressStagger = 250 * time.Millisecond

var errOff = fmt.Errorf("%w: uplink.mode is off", ErrNoUplink)

// target is a destination, and whether it was asked for by someone else.
type target struct {
	host    string
	port    uint16
	guarded bool
}

func parseTarget(hostport string, guarded bool) (target, error) {
	host, digits, err := net.SplitHostPort(hostport)
	port, portErr := strconv.ParseUint(digits, 10, 16)
	if err != nil || portErr != nil || host == "" || port == 0 {
		return target{}, fmt.Errorf("%q is not a host and port", hostport)
	}
	return target{bareHost(host), uint16(port), guarded}, nil
}

func (t target) String() string { return net.JoinHostPort(t.host, strconv.Itoa(int(t.port))) }

// Dial opens a tunnel to hostport. The connection has CloseWrite and
// CloseRead, and outlives ctx.
func (u *Uplink) Dial(ctx context.Context, hostport string) (net.Conn, error) {
	t, err := parseTarget(hostport, IsGuarded(ctx))
	if err != nil {
		return nil, notSentError{err}
	}
	c, err := u.dial(ctx, t, tunnelPatience)
	if err != nil {
		return nil, notSentError{err}
	}
	return c, nil
}

// dial reaches t, through the parent if there is one, and learns from it.
func (u *Uplink) dial(ctx context.Context, t target, patience time.Duration) (net.Conn, error) {
	if u.cfg.Mode == modeOff {
		return nil, errOff
	}
	if u.parent.carries(t.host) {
		return u.tunnel(ctx, t, patience)
	}
	heard := u.heard.Load()
	c, err := u.connect(ctx, t, patience)
	if err != nil {
		if ctx.Err() == nil {
			err = u.blame(t, heard, err)
		}
		return nil, err
	}
	if c.remote {
		u.succeeded(t, addrOf(c.RemoteAddr()))
	}
	return c, nil
}

// connect resolves and vets t, and opens a TCP connection to it.
func (u *Uplink) connect(ctx context.Context, t target, patience time.Duration) (*conn, error) {
	if t.guarded && !u.Permits(t.host) {
		return nil, ErrForbidden
	}
	addrs, err := u.resolve(ctx, t.host)
	if err != nil {
		return nil, err
	}
	allowed, err := u.vet(addrs, t.port, t.guarded)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, u.sys.connectTimeout)
	defer cancel()
	c, err := race(ctx, alternate(allowed), addressStagger, u.sys.connect, func(c net.Conn) { c.Close() })
	if err != nil {
		u.mu.Lock()
		u.record(t.host).addrs = nil
		u.mu.Unlock()
		return nil, err
	}
	return u.wrap(c, patience), nil
}

// blame decides what a failed dial says about the uplink.
func (u *Uplink) blame(t target, heard uint64, err error) error {
	addrs := literal(t.host)
	switch {
	case errors.Is(err, ErrForbidden), errors.Is(err, ErrLoop), isLoopback(t.host), noSuchHost(err), refused(err):
		return err
	case addrs != nil && !u.sys.source(addrs[0]).IsValid():
		u.poke()
		return fmt.Errorf("%w: no route to %s", ErrNoUplink, t.host)
	}
	if up := u.failed(t, heard); !up && !errors.Is(err, ErrNoUplink) {
		return fmt.Errorf("%w: %w", ErrNoUplink, err)
	}
	return err
}

// alternate moves an address of the other family into second place, so that a
// broken family costs one delay however many addresses it has.
func alternate(addrs []netip.AddrPort) []netip.AddrPort {
	for i, a := range addrs {
		if a.Addr().Is4() != addrs[0].Addr().Is4() {
			addrs[1], addrs[i] = a, addrs[1]
			break
		}
	}
	return addrs
}

// race tries each address, starting the next when one fails or stagger has
// passed. It returns the first success, or else the first address's error.
// Later successes are discarded.
func race[T any](ctx context.Context, addrs []netip.AddrPort, stagger time.Duration, try func(context.Context, netip.AddrPort) (T, error), discard func(T)) (T, error) {
	if len(addrs) == 1 {
		return try(ctx, addrs[0])
	}
	type result struct {
		index int
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, over := make(chan result), make(chan struct{})
	defer close(over)

	var first result
	for next, running := 0, 0; next < len(addrs) || running > 0; {
		var later <-chan time.Time
		if next < len(addrs) {
			go func(i int) {
				value, err := try(ctx, addrs[i])
				select {
				case results <- result{i, value, err}:
				case <-over:
					if err == nil {
						discard(value)
					}
				}
			}(next)
			next++
			running++
			later = time.After(stagger)
		}
		select {
		case r := <-results:
			if r.err == nil {
				return r.value, nil
			}
			if running--; r.index == 0 {
				first = r
			}
		case <-later:
		}
	}
	return first.value, first.err
}
