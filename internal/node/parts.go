package node

import (
	"slices"
	"strings"
)

// A part is one piece of a node. Both of its functions read n.settings(), and
// neither may have changed anything if it returns an error.
type part struct {
	// open starts the part. It is nil in a row that only follows settings.
	open func() error
	// apply brings the running part into line after a change to a setting in uses.
	apply func() error
	// uses holds names of settings, and sections like "uplink.". A fleet's setting
	// among them is taken back if the part fails with it.
	uses []string
	// everyRecord has apply run after each new record, for a part that reads more of it than settings.
	everyRecord bool
}

// parts lists a node's parts in the order in which they open and take changes.
// What is likeliest to be refused comes first, before anything is written, and
// before a later part has acted on a setting that is then taken back.
func (n *Node) parts() []part {
	return []part{
		{open: n.listen},
		{open: n.openDirectory},
		{open: n.openDevice},
		{open: n.openFleet},
		{open: n.applyLogLevel, apply: n.applyLogLevel, uses: []string{"log.level"}},
		{open: n.applyListen, apply: n.applyListen, uses: []string{"proxy.listen", "proxy.allow"}},
		{open: n.bindFronts, apply: n.bindFronts, uses: []string{"proxy.fronts"}},
		{open: n.openRoots, apply: n.openRoots, uses: []string{"https.extra_roots"}},
		{open: n.openAuthority, apply: n.openAuthority, uses: []string{"https.intercept"}, everyRecord: true},
		{open: n.applyModel, apply: n.applyModel, uses: modelSettings},
		{open: n.openNetwork},
		{open: n.openCard, apply: n.applyCard, uses: []string{"proxy.allow"}, everyRecord: true},
		{open: n.openStore, apply: n.applyStoreSizes, uses: []string{"cache.max_size", "cache.memory_size"}},
		{apply: n.applyNetwork, uses: []string{"peer.scheme", "peer.zone_radius", "peer.position", "cache.max_size"}},
		{apply: n.applyEviction, uses: append([]string{"cache.eviction", "peer.scheme"}, modelSettings...)},
		{open: n.openEditions},
		{open: n.openUplink, apply: n.replaceUplink, uses: uplinkSettings},
		{open: n.openProxy, apply: n.applyProxy, uses: proxySettings, everyRecord: true},
		{open: n.openPower, apply: n.watchBattery, uses: []string{"energy.battery_level", "energy.charging", "energy.reserve"}},
		{open: n.startFleet},
		{open: n.startNetwork},
		{open: n.startEditions, apply: n.applyEditions, uses: []string{"cache.max_size", "energy.small_update"}},
		{open: n.joinAtStart},
		{open: n.openPrefetch, apply: n.applyPrefetch, uses: []string{"prefetch.", "energy.small_update"}},
		{open: n.openPublishing, apply: n.reportSecureHosts, uses: []string{"https.intercept", "proxy.fronts"}},
		{open: n.openMirrors, apply: n.applyMirrors, uses: []string{"fleet.mirrors"}},
		{open: n.serveFronts, apply: n.serveFronts, uses: []string{"proxy.fronts"}},
		{open: n.serve},
	}
}

func (p part) needs(setting string) bool {
	return slices.ContainsFunc(p.uses, func(used string) bool {
		return used == setting || strings.HasSuffix(used, ".") && strings.HasPrefix(setting, used)
	})
}
