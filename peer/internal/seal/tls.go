package seal

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"time"
)

// protocol names the framing inside the TLS connection. A later framing gets
// another name, so that two versions agree on one or fail in the handshake.
const protocol = "hopcache/1"

// TLS returns the configuration of both ends of a node's connections.
//
// Every member derives the same Ed25519 key, and each end demands that the
// other signs the handshake with it. The certificate only carries that key and
// the node's id: no chain and no date is checked, so no clock is needed.
func (g *Group) TLS(id uint64) *tls.Config {
	private := ed25519.NewKeyFromSeed(g.derive("streams"))
	public := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{
		SerialNumber: new(big.Int).SetUint64(id),
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	der := must(x509.CreateCertificate(rand.Reader, template, template, public, private))
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		ClientAuth:   tls.RequireAnyClientCert,
		NextProtos:   []string{protocol},

		// Connections are kept, so resumption would save little.
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,

		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection pins the key instead.
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 || !public.Equal(s.PeerCertificates[0].PublicKey) {
				return errors.New("the other end has a different group key")
			}
			if s.NegotiatedProtocol != protocol || !s.PeerCertificates[0].SerialNumber.IsUint64() {
				return errors.New("the other end speaks another protocol")
			}
			return nil
		},
	}
}

// PeerID returns the id of the node at the other end of a finished handshake.
func PeerID(c *tls.Conn) uint64 {
	return c.ConnectionState().PeerCertificates[0].SerialNumber.Uint64()
}
