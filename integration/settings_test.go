package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"hopcache/internal/console"
	"hopcache/internal/testnet"
)

// The settings that have a test of their own elsewhere are not repeated here.

func TestSettingsReachTheNode(t *testing.T) {
	t.Parallel()
	host := testnet.NewHost(t, "tablet")
	origin := host.StartOrigin(newTourSite())
	node := host.NewNode("flag", "peer.zone_radius=3", "cache.max_size=32MiB")
	node.Config = `
		node.name = "file"
		cache = { max_size = "2 GB", max_stale = "0" }
		peer = { scheme = "ccn", zone_radius = 1, port = 4000, mdns = false }
		prefetch = { max_depth = 0, max_bytes = "20kB" }
		[energy]
		battery_level = 0.5
		reserve = "60%"
		send = [0, 0]
		receive = [0, 0]
		broadcast_send = [0, 0]
		broadcast_receive = [0, 0]`
	node.Start()

	page := origin.URL + "/other/page?cc=max-age=0"
	node.Curl(page).Want(t, 200, "origin")
	out, _ := node.CLI("prefetch", origin.URL+"/tour/")
	if wantInOutput(t, out, "stopped at the limit of 20 KiB"); origin.Hits("/tour/room.html") > 0 {
		t.Error("the crawl went past prefetch.max_depth")
	}
	origin.Stop()
	if reply := node.Curl(page); reply.OK() {
		t.Errorf("a stale copy was served against cache.max_stale: %s", reply)
	}

	var s console.Status
	if err := node.API("/api/status", &s); err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(s.Name, " ", s.ZoneRadius, s.Cache.MaxBytes, " ", s.Cache.Eviction, " ", s.Discovery.Port, s.Discovery.MDNS, s.Battery, s.Energy.ModelledJoules)
	if want := "flag 3 33554432 ccn 4000 false {0.5 false} 0"; got != want || s.Energy.SentBytes == 0 {
		t.Errorf("got  %s after %d bytes\nwant %s", got, s.Energy.SentBytes, want)
	}
}

func TestAccessCostFollowsTheRoutes(t *testing.T) {
	t.Parallel()
	host := testnet.Loopback(t)
	origin := host.StartOrigin(testnet.Objects)
	tablet, holder := host.StartNode("tablet"), host.StartNode("holder")
	tablet.Curl(origin.URL+"/rare").Want(t, 200, "")
	tablet.Curl(origin.URL+"/near").Want(t, 200, "")
	holder.Curl(origin.URL+"/near").Want(t, 200, "")
	for _, n := range []*testnet.Node{tablet, holder} {
		if err := n.Stop(); err != nil {
			t.Fatal(err)
		}
		n.Set = []string{"uplink.mode=off"}
	}
	rareCostsMore := func() bool {
		var list console.Listing
		if err := tablet.API("/api/cache", &list); err != nil || len(list.Objects) != 2 {
			t.Fatalf("the cache holds %+v: %v", list, err)
		}
		rare, near := list.Objects[0], list.Objects[1]
		if strings.HasSuffix(near.URL, "/rare") {
			rare, near = near, rare
		}
		return rare.Terms.AccessCost > near.Terms.AccessCost+0.5
	}
	if tablet.Start(); rareCostsMore() {
		t.Error("with nobody near, two objects of one size differ in cost")
	}
	holder.Start()
	testnet.Wait(t, 30*time.Second, "a neighbour's copy to make one cheaper", rareCostsMore)
}
