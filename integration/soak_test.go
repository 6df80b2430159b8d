package integration

import (
	"flag"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

var soakFor = flag.Duration("soak", 0, "run TestSoak for this long")

// soakGauges are what must stay flat, each with the growth that is no leak: a
// connection to each other node, a few transfers, and the collector's rhythm.
var soakGauges = []struct {
	name  string
	slack float64
}{{"goroutines", 15}, {"descriptors", 15}, {"live heap KiB", 1 << 10}, {"resident KiB", 4 << 10}}

// usage reads a node's soakGauges.
func (c *crowd) usage(name string) []float64 {
	n := c.nodes[name]
	metrics := n.Host.Curl(n.URL() + "/metrics").Body
	metric := func(name string) float64 {
		match := regexp.MustCompile(`(?m)^hopcache_` + name + ` (\S+)`).FindSubmatch(metrics)
		if match == nil {
			c.t.Fatalf("%s has no metric %s", n.Name, name)
		}
		value, err := strconv.ParseFloat(string(match[1]), 64)
		if err != nil {
			c.t.Fatal(err)
		}
		return value
	}
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", n.Pid))
	if err != nil {
		c.t.Fatal(err)
	}
	resident, _ := n.Memory(c.t)
	return []float64{metric("goroutines"), float64(len(open)), metric("heap_live_bytes") / 1024, float64(resident >> 10)}
}

// saturate fills the nodes' bounded tables, which would otherwise grow for an
// hour and look like a leak. The largest is W's history, of 16,384 objects.
func (c *crowd) saturate(names []string) {
	c.Link(slices.Collect(maps.Values(c.hosts))...)
	var group errgroup.Group
	for _, name := range names {
		c.online(name)
		browser := c.nodes[name].Client()
		group.Go(func() error {
			defer browser.CloseIdleConnections()
			for range 17_000 {
				req, err := http.NewRequestWithContext(c.t.Context(), http.MethodGet, c.origin.URL+c.newPath(), http.NoBody)
				if err != nil {
					return err
				}
				resp, err := browser.Do(req)
				if err != nil {
					return err
				}
				_, err = io.Copy(io.Discard, resp.Body)
				resp.Body.Close()
				if err != nil || resp.StatusCode != http.StatusOK {
					return fmt.Errorf("%s: %s, %w", name, resp.Status, err)
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		c.t.Fatal(err)
	}
}

// The last node is killed and restarted, so that the others keep meeting new
// ids; its own requests may fail then.
func TestSoak(t *testing.T) {
	if *soakFor < time.Minute {
		t.Skip("run it with -soak 15m, or a minute at least")
	}
	c := newCrowd(t, 10, 2, "cache.max_size=1MiB")
	steady, mortal := c.names[:9], c.nodes[c.names[9]]
	c.saturate(steady)
	samples := map[string][][]float64{}
	c.browse(*soakFor, func() {
		if c.epoch()%5 == 0 {
			mortal.Kill()
			mortal.Start()
		}
		for _, name := range steady {
			samples[name] = append(samples[name], c.usage(name))
		}
	})
	for _, name := range steady {
		for i, gauge := range soakGauges {
			var medians [4]float64
			for quarter, all := 0, samples[name]; quarter < 4; quarter++ {
				var values []float64
				for _, s := range all[quarter*len(all)/4 : (quarter+1)*len(all)/4] {
					values = append(values, s[i])
				}
				slices.Sort(values)
				medians[quarter] = values[len(values)/2]
			}
			t.Logf("%s: median %s in each quarter: %.0f", name, gauge.name, medians)
			if medians[3] > medians[1]+gauge.slack {
				t.Errorf("%s: %s grew", name, gauge.name)
			}
		}
	}
}
