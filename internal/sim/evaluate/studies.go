package main

import (
	"fmt"
	"strings"

	"hopcache/internal/sim"
	"hopcache/policy"
)

// study is an experiment, the columns of its table and the panels of its plot, if it has one.
type study struct {
	name string
	sim.Experiment
	columns []column
	panels  []string
}

type column struct {
	title string
	cell  func(sim.Result) string
}

// figure is a column of one of a Result's numbers, with its interval if it has one.
func figure(title, name string, scale float64, decimals int, value func(sim.Result) float64) column {
	return column{title, func(r sim.Result) string {
		cell := fmt.Sprintf("%.*f", decimals, scale*value(r))
		if half, ok := r.Intervals[name]; ok {
			cell += fmt.Sprintf(" ±%.*f", decimals, scale*half)
		}
		return cell
	}}
}

var (
	served  = figure("Served %", "served_ratio", 100, 2, func(r sim.Result) float64 { return r.ServedRatio })
	delay   = figure("Delay ms", "mean_delay_ms", 1, 1, func(r sim.Result) float64 { return r.MeanDelay })
	energy  = figure("mJ per served", "energy_per_served_mj", 1, 1, func(r sim.Result) float64 { return r.EnergyPerServed })
	battery = figure("Battery mJ per served", "battery_per_served_mj", 1, 1, func(r sim.Result) float64 { return r.BatteryPerServed })
	mains   = figure("Mains mJ per served", "", 1, 1, func(r sim.Result) float64 { return r.MainsPerServed })
	upkeep  = figure("Of that, routing", "", 1, 1, func(r sim.Result) float64 { return r.Battery["routing"] })
	routing = figure("Of that, routing", "", 1, 1, func(r sim.Result) float64 { return r.Energy["routing"] })
	search  = figure("Of that, search", "", 1, 1, func(r sim.Result) float64 { return r.Energy["search"] })
	local   = figure("Local %", "", 100, 1, func(r sim.Result) float64 { return r.LocalHitRatio })
	remote  = figure("Remote %", "", 100, 1, func(r sim.Result) float64 { return r.RemoteHitRatio })
	origin  = figure("Server %", "", 100, 1, func(r sim.Result) float64 { return r.OriginRatio })
	traffic = figure("kB per node", "", 1e-3, 0, func(r sim.Result) float64 { return r.BytesPerNode })
	asking  = figure("Queries and hits per request", "", 1, 2, func(r sim.Result) float64 {
		return (r.Messages["query"] + r.Messages["hit"]) / r.Requests
	})
	redirects = column{"Good redirections %", func(r sim.Result) string {
		if r.Redirects < 10 {
			return "–"
		}
		return fmt.Sprintf("%.0f", 100*(1-r.RedirectMisses/r.Redirects))
	}}
)

func experiment(scenario, schemes, sweep string, changes ...string) sim.Experiment {
	return sim.Experiment{Scenario: scenario, Schemes: strings.Fields(schemes), Sweep: sweep, Changes: changes, Runs: 3}
}

func studies() []study {
	overall := func(scenario string, runs int, panels []string, changes ...string) study {
		e := sim.Experiment{Scenario: scenario, Schemes: policy.Schemes(), Changes: changes, Runs: runs}
		return study{scenario, e, []column{served, delay, energy, routing, local, remote}, panels}
	}
	// With both servers at one edge, a request travels as far as in the CLIR
	// paper, where only one of the two has the document.
	far := []string{"stations.x=0", "duration=4000s", "warm_up=1500s"}
	day := func(name string, runs int, changes ...string) study {
		e := sim.Experiment{Scenario: "museum-day", Schemes: policy.Schemes(), Changes: changes, Runs: runs}
		return study{name, e, []column{served, delay, battery, upkeep, mains, local}, nil}
	}
	return []study{
		day("museum-day", 4),
		day("museum-day-quarter", 8, "workload.prefill=all", "devices.cache=85MB"),
		overall("clir", 4, sim.DefaultPanels()),
		overall("museum", 4, sim.DefaultPanels()),
		overall("dpip", 4, nil),
		overall("ccn", 4, nil),
		overall("sailhan", 1, nil, "duration=20m", "warm_up=12m"),
		{"eviction", experiment("museum", "ladder", "peer.eviction=w,lru,gdsf", "devices.cache=16MiB"), []column{served, delay, energy, local, remote}, nil},
		{"ccn-density", experiment("ccn", "ccn nc", "devices.count=20,70"), []column{asking, energy, search, delay}, nil},
		{"ccn-cache", experiment("ccn", "ccn nc", "devices.cache=1100KB,3850KB"), []column{local, remote, origin}, nil},
		{
			"dpip-cache", experiment("dpip", "ixp dpip hybridcache", "devices.cache=30KB,150KB,270KB"),
			[]column{served, origin, delay, energy},
			[]string{"served_ratio", "origin_ratio", "mean_delay_ms", "energy_per_served_mj"},
		},
		{"dpip-pause", experiment("dpip", "ixp dpip hybridcache", "mobility.pause=30s,900s"), []column{served}, nil},
		{
			"clir-density", experiment("clir", "clir none mobeye simplesearch coop dpip hybridcache", "devices.count=25,50,100", far...),
			[]column{served, delay, traffic, remote, redirects},
			[]string{"served_ratio", "mean_delay_ms", "bytes_per_node", "remote_hit_ratio"},
		},
		{"clir-ttl", experiment("clir", "clir hybridcache", "objects.ttl=250s,0s", far...), []column{served, delay, remote, redirects}, nil},
		{
			"dpip-dispute", experiment("clir", "dpip none hybridcache clir", "", append(far, "peer.zone_radius=1")...),
			[]column{served, delay, traffic, origin, redirects}, nil,
		},
	}
}
