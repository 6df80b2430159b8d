package node

import (
	"crypto/x509"
	"fmt"
	"path/filepath"

	"github.com/rs/zerolog"

	"hopcache/energymodel"
	"hopcache/internal/ca"
	"hopcache/internal/config"
	"hopcache/peer"
)

// Roots returns the certificates that origins are verified against; nil means
// the system's.
func Roots(cfg *config.Config) (*x509.CertPool, error) {
	roots, err := ca.Roots(cfg.HTTPS.ExtraRoots)
	if err != nil {
		return nil, cfg.Blame("https.extra_roots", err)
	}
	return roots, nil
}

// OpenCA opens the authority for https.intercept, and makes one if need be.
func OpenCA(cfg *config.Config) (*ca.CA, error) {
	authority, err := ca.Open(ca.Config{
		Dir: filepath.Join(cfg.Node.DataDir, "ca"), Hosts: cfg.HTTPS.Intercept,
		CertFile: cfg.HTTPS.CACert, KeyFile: cfg.HTTPS.CAKey, Name: cfg.Node.Name,
	})
	if err != nil && cfg.HTTPS.CACert != "" {
		return nil, cfg.Blame("https.ca_cert", err)
	}
	return authority, err
}

// peerConfig returns the network's part of the settings.
func peerConfig(cfg *config.Config, key config.Key, meter *energymodel.Meter, log zerolog.Logger) peer.Config {
	p := cfg.Peer
	return peer.Config{
		Name: cfg.Node.Name, Key: key, Open: p.Open, Scheme: p.Scheme, ZoneRadius: p.ZoneRadius,
		Port: p.Port, Static: p.Static, Interfaces: p.Interfaces, Addresses: p.Addresses, MDNS: p.MDNS, Unicast: p.Unicast,
		Position: p.Position, CacheSize: cfg.Cache.MaxSize, Meter: meter, Log: log,
	}
}

func texts[T fmt.Stringer](values []T) []string {
	var all []string
	for _, v := range values {
		all = append(all, v.String())
	}
	return all
}
