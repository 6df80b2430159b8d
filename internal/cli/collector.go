package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// The heap may grow between collections by the larger of these.
const (
	leastHeadroom        = 14 << 20
	leastHeadroomPercent = 30
)

// tuneCollector replaces Go's rule of doubling the heap, which collects
// hundreds of times a second when a busy node holds little, and doubles a large
// index for nothing. A fixed memory limit would thrash once a big cache
// outgrew it. GOGC or GOMEMLIMIT in the environment turn this off.
func tuneCollector() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		retune(struct{}{})
	}
}

// retune runs after each collection, so an idle node never wakes for it.
func retune(struct{}) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(gcPercent(live[0].Value.Uint64()))
	runtime.AddCleanup(new(*byte), retune, struct{}{})
}

func gcPercent(live uint64) int {
	const leastHeap = 4 << 20 // the runtime scales this minimum by the percentage too
	return max(leastHeadroomPercent, int(100*leastHeadroom/max(live, leastHeap)))
}
