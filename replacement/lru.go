package replacement

import (
	"math"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// lru evicts the object whose last request is oldest.
type lru struct {
	order *simplelru.LRU[Key, struct{}]
}

func newLRU(Options) Rule {
	order, _ := simplelru.NewLRU[Key, struct{}](math.MaxInt, nil) // fails only for a size below 1
	return &lru{order}
}

func (l *lru) Add(_ time.Duration, item Item) {
	if !l.order.Contains(item.Key) {
		l.order.Add(item.Key, struct{}{})
	}
}

func (l *lru) Touch(_ time.Duration, key Key) { l.order.Get(key) }
func (l *lru) Remove(key Key)                 { l.order.Remove(key) }

func (l *lru) Victim(time.Duration) (Key, bool) {
	key, _, ok := l.order.GetOldest()
	return key, ok
}
