package node

import (
	"errors"
	"net/http"
	"slices"

	"hopcache/internal/prefetch"
	"hopcache/internal/store"
	"hopcache/peer"
	"hopcache/proxy"
)

// crawlerCache is the proxy and its store as a [prefetch.Cache].
type crawlerCache struct {
	proxy *proxy.Proxy
	*store.Store
}

func (c crawlerCache) Fetch(req *http.Request) (*http.Response, prefetch.Result, error) {
	resp, r, err := c.proxy.Fetch(req)
	if refusal, ok := errors.AsType[*peer.Error](err); ok && (refusal.Status/100 == 4 || refusal.Status == http.StatusLoopDetected) {
		err = prefetch.RefusedError{Reason: refusal.Reason}
	}
	return resp, prefetch.Result{Source: r.Source, Stored: r.Stored, Why: r.Why, Validated: r.Validated, Tunnelled: r.Tunnelled}, err
}

func (c crawlerCache) ID(url string) (store.ID, error) { return c.proxy.ID(url) }

func (c crawlerCache) Holds(id store.ID) bool {
	return slices.ContainsFunc(c.Lookup(id), (*store.Entry).Complete)
}

func (c crawlerCache) Size() int64 { return c.Stats().MaxSize }

func (c crawlerCache) DiskError() string { return c.Stats().DiskError }

func (c crawlerCache) PinSets() []string {
	var names []string
	for _, set := range c.Pins() {
		names = append(names, set.Name)
	}
	return names
}
