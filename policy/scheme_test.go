package policy

import (
	"slices"
	"testing"

	"hopcache/replacement"
)

func TestEverySchemeReachesABaseStation(t *testing.T) {
	for _, scheme := range Schemes() {
		t.Run(scheme, func(t *testing.T) {
			if !slices.Contains(replacement.Names(), Eviction(scheme)) {
				t.Errorf("there is no eviction rule %q", Eviction(scheme))
			}
			w := newNetwork(t, scheme, "a-b-c-d-E")
			w.expect(w.get("a", "x"), "base e 4")
			w.expect(w.get("a", "post", func(r *Request) { r.Cacheable = false }), "base e 4")
			w.expect(w.get("e", "y"), "origin")
		})
	}
}
