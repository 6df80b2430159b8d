package config

import (
	"net/url"
	"slices"
	"strings"
)

// Warnings lists settings that are valid but probably not what was meant.
func (c *Config) Warnings() []string {
	var warnings []string
	switch local := isLoopback(c.Proxy.Listen); {
	case !local && len(c.Proxy.Allow) == 0:
		warnings = append(warnings, "proxy.listen is open to the network but proxy.allow is empty, so other devices are refused; list them, like proxy.allow = [\"192.168.1.0/24\"]")
	case local && len(c.Proxy.Allow) > 0:
		warnings = append(warnings, "proxy.allow lists other devices, but proxy.listen is a loopback address that they cannot reach; use \"0.0.0.0:3128\"")
	}
	if c.Peer.Open && c.Peer.GroupKey != nil {
		warnings = append(warnings, "peer.open joins strangers under a public key, so the group key from "+c.origins["peer.group_key"]+" is not used")
	}
	if c.Uplink.Mode == "off" && c.Uplink.Parent != nil {
		warnings = append(warnings, "uplink.parent is not used while uplink.mode is \"off\"")
	}
	if c.emptyFile {
		warnings = append(warnings, c.File+" is empty, so every setting has its default")
	}
	if c.File == "" {
		for _, name := range DefaultFiles() {
			if remedy := misnamed(name); remedy != "" {
				warnings = append(warnings, "no config file was read: "+remedy)
			}
		}
	}
	for _, r := range c.Cache.Rules {
		if r.MinTTL == 0 && r.IgnoreQuery == nil && !r.Bypass && !r.NeverShare && !r.Offline {
			warnings = append(warnings, "the rule for "+quote(r.Match)+" does nothing; give it min_ttl, ignore_query, bypass, never_share or offline")
		}
	}
	if c.HTTPS.CACert != "" && len(c.HTTPS.Intercept) == 0 {
		warnings = append(warnings, "https.ca_cert is not used while https.intercept lists no host")
	}
	for _, site := range c.Prefetch.Pin {
		if u, err := url.Parse(site); err == nil && u.Scheme == "https" && !c.showsHTTPS(u.Hostname()) {
			warnings = append(warnings, "browsers tunnel past the cache to "+u.Hostname()+", so its pin cannot serve them; add it to https.intercept, or give it a front")
		}
	}
	return warnings
}

// showsHTTPS reports whether a browser can get a host's HTTPS from the cache.
func (c *Config) showsHTTPS(host string) bool {
	return slices.ContainsFunc(c.Proxy.Fronts, func(f Front) bool { return f.Origin.Hostname() == host }) ||
		slices.ContainsFunc(c.HTTPS.Intercept, func(listed string) bool {
			domain, wildcard := strings.CutPrefix(listed, "*")
			return listed == host || wildcard && strings.HasSuffix(host, domain)
		})
}
