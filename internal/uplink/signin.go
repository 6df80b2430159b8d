package uplink

import (
	"bytes"
	"context"
	"encoding/base64"
	"net/http"
	"slices"
	"strings"
	"sync"

	"hopcache/internal/web"
)

// NTLM and Negotiate sign in a connection, not a request (RFC 4559). The origin
// takes every later request on it for the same user's, with no credentials. So
// such a connection is kept for the client connection that signed in.

// maxSignIns bounds the origins that one Session remembers.
const maxSignIns = 64

// Session stands for one client connection. The zero value is ready for use.
type Session struct {
	mu      sync.Mutex
	origins []string // those that it has sent credentials to, the oldest first
	pool    *pool    // where its connections are
	closed  bool
}

type sessionKey struct{}

// WithSession marks requests as coming from the client connection s, which may be nil.
func WithSession(ctx context.Context, s *Session) context.Context {
	return context.WithValue(ctx, sessionKey{}, s)
}

func sessionOf(req *http.Request) *Session {
	s, _ := req.Context().Value(sessionKey{}).(*Session)
	return s
}

// Close closes the connections that s signed in, each once it is idle.
func (s *Session) Close() {
	s.mu.Lock()
	p := s.pool
	s.closed = true
	s.mu.Unlock()
	if p != nil {
		p.retire(func(k poolKey) bool { return k.session == s })
	}
}

func (s *Session) isClosed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closed
}

// bind sends the later requests of s for the origin of req to connections of its own.
func (s *Session) bind(p *pool, req *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pool = p // A change of settings replaces the Uplink.
	if origin := web.Origin(req.URL); !slices.Contains(s.origins, origin) {
		s.origins = append(s.origins[max(0, len(s.origins)+1-maxSignIns):], origin)
	}
}

// NeedsOwnConnection reports whether req signs in its connection, or comes from
// a Session that has done so at the same origin. Such a request cannot be
// handed to a base station; it needs a Tunnel.
func NeedsOwnConnection(req *http.Request) bool {
	if namesSignIn(req.Header["Authorization"]) {
		return true
	}
	s := sessionOf(req)
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.origins) > 0 && slices.Contains(s.origins, web.Origin(req.URL))
}

// words splits credentials or challenges into their schemes, tokens and parameters.
func words(lines []string) []string {
	return strings.FieldsFunc(strings.Join(lines, ","), func(r rune) bool { return r == ' ' || r == '\t' || r == ',' })
}

// namesSignIn reports whether credentials or challenges are of a scheme that signs in a connection.
func namesSignIn(lines []string) bool {
	return slices.ContainsFunc(words(lines), func(word string) bool {
		switch strings.ToLower(word) {
		case "ntlm", "negotiate", "nego2", "kerberos":
			return true
		}
		return false
	})
}

// The three messages of an NTLM handshake.
const (
	ntlmNegotiate = iota + 1
	ntlmChallenge
	ntlmAuthenticate
)

// carriesNTLM reports whether a field holds the given message, bare or inside a Negotiate token.
func carriesNTLM(lines []string, message byte) bool {
	return slices.ContainsFunc(words(lines), func(word string) bool {
		token, _ := base64.StdEncoding.DecodeString(word)
		return bytes.Contains(token, append([]byte("NTLMSSP\x00"), message, 0, 0, 0))
	})
}

// halfSignedIn reports whether the origin has challenged the opening of an NTLM
// handshake. Its connection is nobody's yet, and only the right answer can
// sign it in, so it may wait for that answer even if we cannot tell clients apart.
func halfSignedIn(req *http.Request, resp *http.Response) bool {
	credentials := req.Header["Authorization"]
	return resp.StatusCode == http.StatusUnauthorized && carriesNTLM(resp.Header["Www-Authenticate"], ntlmChallenge) &&
		carriesNTLM(credentials, ntlmNegotiate) && !carriesNTLM(credentials, ntlmAuthenticate)
}

// markSignIn adds what clients and caches need to know about a response.
func (u *Uplink) markSignIn(resp *http.Response, key poolKey) {
	h := resp.Header
	if key.signIn {
		// The request may have had no Authorization to warn a cache.
		h.Set("Cache-Control", strings.Join(append([]string{"private"}, h["Cache-Control"]...), ", "))
	}
	if resp.StatusCode == http.StatusUnauthorized && namesSignIn(h["Www-Authenticate"]) {
		const field, promise = "Proxy-Support", "Session-Based-Authentication" // RFC 4559, section 6
		if key.toParent && strings.EqualFold(h.Get(field), promise) {
			u.parent.keepsSessions.Store(true)
		}
		h.Set(field, promise)
	}
}
