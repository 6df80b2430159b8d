package proxy

import (
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strings"
	"syscall"

	"hopcache/internal/uplink"
	"hopcache/peer"
	"hopcache/policy"
)

const notCached = "the request allows only a cached copy, and there is none"

var errClosing = &peer.Error{Outcome: policy.Unreachable, Status: http.StatusServiceUnavailable, Reason: "hopcache is shutting down"}

// asFailure gives any error of an exchange a status and a reason.
func asFailure(x *exchange, err error) *peer.Error {
	var failure *peer.Error
	if errors.As(err, &failure) {
		return failure
	}
	return uplinkFailure(x.host, err)
}

// noWayOut is the failure of a walk that found nobody to ask.
func noWayOut(x *exchange) *peer.Error {
	reason := "there is no uplink here and no base station in reach"
	if x.cc.OnlyIfCached {
		reason = notCached
	} else if x.cacheable() {
		reason = "no device in reach has a usable copy or a working uplink"
	}
	return &peer.Error{Outcome: policy.Miss, Status: http.StatusGatewayTimeout, Reason: reason}
}

func misbehaved(host, how string) *peer.Error {
	return &peer.Error{Outcome: policy.OriginFailed, Status: http.StatusBadGateway, MaybeSent: true, Reason: host + " " + how}
}

// uplinkFailure puts an error from the way to an origin into a user's words.
func uplinkFailure(host string, err error) *peer.Error {
	var (
		dns         *net.DNSError
		certificate *tls.CertificateVerificationError
		op          *net.OpError
		timeout     net.Error
	)
	f := &peer.Error{Outcome: policy.OriginFailed, Status: http.StatusGatewayTimeout, MaybeSent: !uplink.NotSent(err)}
	switch {
	case errors.Is(err, uplink.ErrForbidden):
		return refuse(http.StatusForbidden, host+" is private to the device that was asked to reach it (see uplink.relay_allow)")
	case errors.Is(err, uplink.ErrLoop):
		return refuse(http.StatusLoopDetected, "the request would come back to this proxy: check the address, and uplink.parent")
	case errors.Is(err, uplink.ErrNoUplink):
		f.Outcome, f.Reason = policy.Unreachable, strings.Replace(err.Error(), uplink.ErrNoUplink.Error(), "there is no working connection to the Internet", 1)
	case errors.As(err, &certificate):
		f.Status, f.Reason = http.StatusBadGateway, "the certificate of "+host+" was refused: "+certificate.Err.Error()
	case errors.As(err, &dns) && dns.IsNotFound:
		f.Reason = "the name " + host + " was not found"
	case errors.As(err, &dns):
		f.Reason = "no name server answered for " + host
	case errors.Is(err, syscall.ECONNREFUSED):
		f.Reason = host + " refused the connection"
	case errors.As(err, &timeout) && timeout.Timeout():
		f.Reason = host + " did not answer in time"
	case errors.As(err, &op) && op.Op == "dial":
		f.Reason = host + " cannot be reached"
	default:
		f.Status, f.Reason = http.StatusBadGateway, "the exchange with "+host+" failed: "+err.Error()
	}
	return f
}

// telling ranks failures by how much they say about why the request failed.
func telling(f *peer.Error) int {
	switch {
	case f.Outcome == policy.OriginFailed && f.Status == http.StatusBadGateway:
		return 4
	case f.Outcome == policy.OriginFailed:
		return 3
	case f.Outcome == policy.Refused:
		return 2
	case f.Outcome == policy.Unreachable:
		return 1
	}
	return 0
}
