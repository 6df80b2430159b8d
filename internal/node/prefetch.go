package node

import (
	"hopcache/internal/prefetch"
	"hopcache/internal/uplink"
)

func (n *Node) openPrefetch() (err error) {
	n.prefetch, err = prefetch.New(prefetch.Config{
		Prefetch: n.settings().Prefetch, File: n.dir.Path("prefetch.json"), Cache: crawlerCache{n.proxy, n.store},
		Guard: uplink.Guarded, WayOut: n.wayOut, Pinned: n.store.Pinned, Snapshots: n.store, Log: n.log,
		Power: n.prefetchPower, PowerChanged: n.power.plugged,
	})
	if err == nil {
		n.onClose(func() error { n.prefetch.Close(); return nil })
	}
	return err
}

func (n *Node) prefetchPower() prefetch.Power {
	return prefetch.Power{Charging: n.power.charging.Load(), Allowance: n.settings().Energy.SmallUpdate}
}

func (n *Node) applyPrefetch() error { return n.prefetch.Reconfigure(n.settings().Prefetch) }
