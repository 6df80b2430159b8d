package config

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"hopcache/energymodel"
	"hopcache/internal/tomltree"
	"hopcache/policy"
	"hopcache/replacement"
)

type (
	value = tomltree.Value
	field = tomltree.Field
)

// A setting joins a name to its field, and to the parser that guards it.
type setting struct {
	name string
	list bool
	set  func(value) error
	get  func() any
	show func() string
}

// settings is the one list of what can be set. A test holds
// config.example.toml and docs/configuration.md to it.
func (c *Config) settings() []setting {
	model := &c.Energy.Model
	return []setting{
		bind("node.name", &c.Node.Name, text(parseName)),
		bind("node.data_dir", &c.Node.DataDir, orDefault(defaultDataDir(), parsePath)),

		bind("proxy.listen", &c.Proxy.Listen, text(parseListen)),
		bind("proxy.allow", &c.Proxy.Allow, listOf(text(parseNetwork))),
		bind("proxy.password", &c.Proxy.Password, parsePassword),
		bind("proxy.max_connections", &c.Proxy.MaxConnections, integer(1, 1<<20)),
		bind("proxy.fronts", &c.Proxy.Fronts, tablesOf("proxy.fronts", (*Front).settings, "listen", "origin")),

		bindSize("cache.max_size", &c.Cache.MaxSize, 0, 1<<10),
		bindSize("cache.memory_size", &c.Cache.MemorySize, 0, 0),
		bind("cache.eviction", &c.Cache.Eviction, oneOf(append([]string{"auto"}, replacement.Names()...)...)),
		bind("cache.max_stale", &c.Cache.MaxStale, text(ParseDuration)),
		bind("cache.rules", &c.Cache.Rules, tablesOf("cache.rules", (*Rule).settings, "match")),

		bind("peer.group_key", &c.Peer.GroupKey, optional(text(ParseKey))),
		bind("peer.open", &c.Peer.Open, text(parseBool)),
		bind("peer.scheme", &c.Peer.Scheme, oneOf(policy.Schemes()...)),
		bind("peer.zone_radius", &c.Peer.ZoneRadius, integer(1, 8)),
		bind("peer.port", &c.Peer.Port, integer(0, math.MaxUint16)),
		bind("peer.static", &c.Peer.Static, listOf(text(parsePeer))),
		bind("peer.interfaces", &c.Peer.Interfaces, listOf(text(parseWord))),
		bind("peer.addresses", &c.Peer.Addresses, listOf(text(parseOwnAddress))),
		bind("peer.mdns", &c.Peer.MDNS, text(parseBool)),
		bind("peer.position", &c.Peer.Position, parsePosition),

		bind("fleet.join", &c.Fleet.Join, text(func(s string) (Secret, error) { return Secret(s), nil })),
		bind("fleet.mirrors", &c.Fleet.Mirrors, parseSites),

		bind("uplink.mode", &c.Uplink.Mode, oneOf("auto", "on", "off")),
		bind("uplink.probe_url", &c.Uplink.ProbeURL, orDefault("", text(ParseSite))),
		bind("uplink.parent", &c.Uplink.Parent, orDefault(nil, text(parseParent))),
		bind("uplink.relay_allow", &c.Uplink.RelayAllow, listOf(text(parseNetwork))),
		bind("uplink.dns", &c.Uplink.DNS, listOf(text(parseResolver))),

		bind("energy.battery_level", &c.Energy.BatteryLevel, optional(text(parseShare))),
		bind("energy.reserve", &c.Energy.Reserve, text(parseShare)),
		bind("energy.charging", &c.Energy.Charging, text(parseCharging)),
		bindSize("energy.small_update", &c.Energy.SmallUpdate, 1, 1<<10),
		bind("energy.send", &model.Send, cost(0)),
		bind("energy.receive", &model.Receive, cost(0)),
		bind("energy.broadcast_send", &model.BroadcastSend, cost(0)),
		bind("energy.broadcast_receive", &model.BroadcastReceive, cost(0)),
		bind("energy.near_both", &model.NearBoth, cost(math.Inf(-1))),
		bind("energy.near_sender", &model.NearSender, cost(math.Inf(-1))),
		bind("energy.near_destination", &model.NearDestination, cost(math.Inf(-1))),
		bind("energy.frame_size", &model.FrameSize, integer(0, 1<<20)),

		bind("https.intercept", &c.HTTPS.Intercept, listOf(text(parseHostName))),
		bind("https.extra_roots", &c.HTTPS.ExtraRoots, listOf(parsePath)),
		bind("https.ca_cert", &c.HTTPS.CACert, orDefault("", parsePath)),
		bind("https.ca_key", &c.HTTPS.CAKey, orDefault("", parsePath)),

		bind("prefetch.pin", &c.Prefetch.Pin, parseSites),
		bind("prefetch.refresh", &c.Prefetch.Refresh, text(ParseDuration)),
		bind("prefetch.max_depth", &c.Prefetch.MaxDepth, integer(0, 1000)),
		bindSize("prefetch.max_bytes", &c.Prefetch.MaxBytes, 0, 0),
		bind("prefetch.browser", &c.Prefetch.Browser, text(func(name string) (string, error) { return name, nil })),

		bind("log.level", &c.Log.Level, oneOf("debug", "info", "warn", "error")),
		bind("log.format", &c.Log.Format, oneOf("auto", "text", "json")),
	}
}

// Names lists the settings, each as section.key.
func Names() []string {
	var names []string
	for _, s := range new(Config).settings() {
		names = append(names, s.name)
	}
	return names
}

func (f *Front) settings() []setting {
	return []setting{
		bind("listen", &f.Listen, text(parseFrontListen)),
		bind("origin", &f.Origin, text(parseOrigin)),
	}
}

func (r *Rule) settings() []setting {
	return []setting{
		bind("match", &r.Match, text(parsePattern)),
		bind("min_ttl", &r.MinTTL, text(ParseDuration)),
		bind("ignore_query", &r.IgnoreQuery, listOf(text(parseWord))),
		bind("bypass", &r.Bypass, text(parseBool)),
		bind("never_share", &r.NeverShare, text(parseBool)),
		bind("offline", &r.Offline, text(parseBool)),
	}
}

// A parse function turns a value into a T, or says what a good value is.
type parse[T any] func(value) (T, error)

func bind[T any](name string, target *T, p parse[T]) setting {
	return setting{
		name: name,
		list: reflect.TypeFor[T]().Kind() == reflect.Slice,
		get:  func() any { return *target },
		set: func(v value) error {
			parsed, err := p(v)
			if err == nil {
				*target = parsed
			}
			return err
		},
		show: func() string { return show(*target) },
	}
}

// bindSize refuses sizes from doubtful up to least, which must have lost their unit.
func bindSize(name string, target *int64, doubtful, least int64) setting {
	s := bind(name, target, text(func(s string) (int64, error) {
		n, err := ParseSize(s)
		if err == nil && n >= doubtful && n < least {
			return 0, fmt.Errorf("%d bytes is too small to hold anything; give a unit, like \"512MiB\" or \"2 GB\"", n)
		}
		return n, err
	}))
	s.show = func() string { return showSize(*target) }
	return s
}

// cost reads [per byte, per frame]. Only a bystander's may be negative.
func cost(least float64) parse[energymodel.Cost] {
	return func(v value) (energymodel.Cost, error) {
		n, err := listOf(text(parseNumber))(v)
		if err != nil || len(n) != 2 || min(n[0], n[1]) < least {
			return energymodel.Cost{}, errors.New("needs two costs in microjoules, [per byte, per frame], like [1.9, 454]")
		}
		return energymodel.Cost{PerByte: n[0], PerFrame: n[1]}, nil
	}
}

// tablesOf reads [[name]] tables, or one [name] written inline.
func tablesOf[T any](name string, settings func(*T) []setting, required ...string) parse[[]T] {
	return func(v value) ([]T, error) {
		wrong := fmt.Errorf("start each entry with [[%s]], in double brackets, or write a list like [{%s = \"...\"}]", name, required[0])
		if v.Kind == tomltree.Table && len(v.Fields) > 0 {
			v = value{Kind: tomltree.List, Items: []value{v}}
		}
		if v.Kind != tomltree.List {
			return nil, wrong
		}
		var all []T
		for _, item := range v.Items {
			if item.Kind != tomltree.Table {
				return nil, wrong
			}
			var entry T
			var seen []string
			for _, f := range item.Fields {
				if slices.Contains(seen, f.Name) {
					return nil, f.At(fmt.Errorf("%s is set twice in one entry; start another with [[%s]]", f.Name, name))
				}
				if err := assign(settings(&entry), name, f); err != nil {
					return nil, err
				}
				seen = append(seen, f.Name)
			}
			for _, key := range required {
				if !slices.Contains(seen, key) {
					return nil, item.At(fmt.Errorf("this entry has no %s; add one", key))
				}
			}
			all = append(all, entry)
		}
		return all, nil
	}
}

// assign gives f to its setting. within names the [[table]] that f is in, if any.
func assign(settings []setting, within string, f field) error {
	i := slices.IndexFunc(settings, func(s setting) bool { return s.name == f.Name })
	if i < 0 {
		return f.At(unknown(settings, within, f))
	}
	err := f.At(settings[i].set(f.Value))
	if placed, ok := errors.AsType[*tomltree.LineError](err); ok {
		placed.Err = fmt.Errorf("%s: %w", f.Name, placed.Err)
	}
	return err
}

func isSection(settings []setting, name string) bool {
	return slices.ContainsFunc(settings, func(s setting) bool { return strings.HasPrefix(s.name, name+".") })
}

// parseCharging takes auto, and whatever stands for true or false elsewhere.
func parseCharging(s string) (string, error) {
	if strings.EqualFold(s, "auto") {
		return "auto", nil
	}
	charging, err := parseBool(s)
	if err != nil {
		return "", fmt.Errorf("%s is not auto, true or false", quote(s))
	}
	return strconv.FormatBool(charging), nil
}
