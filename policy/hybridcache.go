package policy

import (
	"time"

	"hopcache/peer/wire"
)

// HybridCache's thresholds. The last two are the CLIR paper's.
const (
	smallShare = 100 // an object is small at a hundredth of the cache
	pathTTL    = 2000 * time.Second
	pathSaving = 2 // hops
)

// hybridCache has a relay keep a passing object if it is small or its path was
// noted before, and otherwise note the path, if that will last and saves enough.
type hybridCache struct{ cachePath }

func newHybridCache(p plain) scheme { return hybridCache{makeCachePath(p)} }

func (s hybridCache) returned(r *Relay, reply wire.Reply) bool {
	if s.paths.Remove(r.came.Want.Key) || reply.Size >= 0 && reply.Size <= s.cfg.CacheSize/smallShare {
		return true
	}
	if reply.TTL > pathTTL && s.saving(r) > pathSaving {
		s.notePath(r, reply)
	}
	return false
}
