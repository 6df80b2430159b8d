package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"hopcache/internal/testnet"
)

// A store holds one object for each 4 KiB of its limit, but at least 4,096.
// So a limit can be chosen at which it is full with a given number.
const (
	spacePerObject = 4 << 10
	leastObjects   = 4096
	scaleObject    = 1 << 10
)

// scale compares two full stores, one with ten times the objects of the other.
func scale(t testnet.T, o options) []result {
	counts := []int{o.objects, o.objects / 10}
	nodes, clients := make([]*testnet.Node, 2), make([]*client, 2)
	catalogues, stored := make([]catalogue, 2), make([][]object, 2)
	for i, count := range counts {
		host := testnet.Loopback(t)
		nodes[i] = host.StartNode("a", fmt.Sprintf("cache.max_size=%dKiB", count*spacePerObject>>10))
		clients[i] = newClient(t, host, nodes[i].Addr)
		catalogues[i].origin = host.StartOrigin(testnet.Objects)
		stored[i] = catalogues[i].fresh(count, scaleObject)
		fill(t, nodes[i], stored[i])
	}
	_, peakFilling := nodes[0].Memory(t)

	starts := alternate(o.runs, 2, func(i int) float64 {
		must(t, nodes[i].Stop())
		begin := time.Now()
		nodes[i].Start()
		return time.Since(begin).Seconds() * 1000
	})
	random := rand.New(rand.NewPCG(1, 1))
	hit := func(i, requests int) float64 {
		picks := make([]object, requests)
		for j := range picks {
			picks[j] = stored[i][random.IntN(counts[i])]
		}
		return clients[i].medianTime(t, picks, "local")
	}
	for i := range nodes {
		hit(i, counts[1]) // fills the memory for hot objects
	}
	hits := alternate(o.runs, 2, func(i int) float64 { return hit(i, o.requests) })
	evictions := alternate(o.runs, 2, func(i int) float64 {
		return clients[i].medianTime(t, catalogues[i].fresh(o.requests, scaleObject), "origin")
	})
	_, peak := nodes[0].Memory(t)

	for i, n := range nodes {
		must(t, n.Stop())
		files, err := os.ReadDir(filepath.Join(n.DataDir, "cache", "objects"))
		if err != nil || len(files) != counts[i] {
			t.Fatalf("a store that should be full with %d objects has %d (%v)", counts[i], len(files), err)
		}
	}
	large, small := fmt.Sprintf(", %d objects", counts[0]), fmt.Sprintf("%d objects", counts[1])
	return []result{
		{work: "Hit at random" + large, format: "%.0f µs", ours: hits[0], rival: small, theirs: hits[1], atMost: 1.3},
		{work: "Miss that evicts" + large, format: "%.0f µs", ours: evictions[0], rival: small, theirs: evictions[1], atMost: 1.3},
		{work: "Start-up" + large, format: "%.0f ms", ours: starts[0], atMost: 1000},
		{work: "Peak resident" + large, format: "%.0f MiB", ours: mebibytes(max(peak, peakFilling)), atMost: 128},
	}
}

func fill(t testnet.T, node *testnet.Node, objects []object) {
	const workers = 4
	var group errgroup.Group
	for w := range workers {
		c := newClient(t, node.Host, node.Addr)
		group.Go(func() error {
			defer c.close()
			for i := w; i < len(objects); i += workers {
				if _, _, err := c.get(objects[i]); err != nil {
					return err
				}
			}
			return nil
		})
	}
	must(t, group.Wait())
}
