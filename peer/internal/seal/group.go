// Package seal holds everything that is derived from the group key: sealed
// datagrams, the TLS identity of streams, and the names of objects on the air.
// It does no I/O and reads no clock.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
)

// Group is the key material of one group. It is safe for concurrent use.
type Group struct {
	key     [32]byte
	objects cipher.Block
}

// NewGroup derives a group from its key.
func NewGroup(key [32]byte) *Group {
	g := &Group{key: key}
	g.objects = must(aes.NewCipher(g.derive("objects")))
	return g
}

// OpenKey is the published key of nodes that join strangers.
func OpenKey() [32]byte { return sha256.Sum256([]byte("hopcache open group")) }

// derive returns an independent 256-bit key for each purpose.
func (g *Group) derive(purpose string) []byte {
	return must(hkdf.Key(sha256.New, g.key[:], nil, "hopcache 1 "+purpose, 32))
}

// Hide turns an object's id into its name on the air. It is a keyed
// permutation, so the store needs no second index.
func (g *Group) Hide(id [16]byte) (name [16]byte) {
	g.objects.Encrypt(name[:], id[:])
	return name
}

// Reveal undoes Hide.
func (g *Group) Reveal(name [16]byte) (id [16]byte) {
	g.objects.Decrypt(id[:], name[:])
	return id
}

// Tag marks an mDNS instance as one of this group. It differs for each
// instance, so outsiders cannot tell which nodes belong together.
func (g *Group) Tag(instance string) string {
	mac := hmac.New(sha256.New, g.derive("mdns"))
	mac.Write([]byte(instance))
	return hex.EncodeToString(mac.Sum(nil)[:4])
}

// must is for calls that fail only on a wrong key size, which is fixed here.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
