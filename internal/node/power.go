package node

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"hopcache/energymodel/battery"
	"hopcache/internal/wake"
)

// batteryPoll is slow because a reading may start a helper program, and a
// battery loses well under one percent in that time.
const batteryPoll = time.Minute

// power is the last battery reading.
type power struct {
	mu      sync.Mutex
	level   float64
	mains   bool   // as read; energy.charging overrides it
	resting bool   // below the reserve
	stop    func() // ends the polling, if there is any

	charging atomic.Bool   // with energy.charging applied
	plugged  chan struct{} // tells the pins that charging has begun
}

func (p *power) read() (level float64, serving bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.level, !p.resting
}

// setBattery stops this node from serving and relaying below its reserve,
// and lets large updates come while it charges.
func (n *Node) setBattery(level float64, mains bool) {
	energy := n.settings().Energy
	resting, charging := level < energy.Reserve, mains
	if energy.Charging != "auto" {
		charging = energy.Charging == "true"
	}
	n.power.mu.Lock()
	changed := resting != n.power.resting
	n.power.level, n.power.mains, n.power.resting = level, mains, resting
	n.power.mu.Unlock()
	n.reportResources(level, charging)
	n.editions.SetCharging(charging)
	if was := n.power.charging.Swap(charging); charging && !was {
		select {
		case n.power.plugged <- struct{}{}:
		default:
		}
	}
	n.network.SetMains(charging)
	n.network.SetBattery(level, !resting)
	if changed && resting {
		n.log.Info().Float64("battery", level).Msg("below energy.reserve: serving only this device")
	} else if changed {
		n.log.Info().Float64("battery", level).Msg("above energy.reserve: serving neighbours again")
	}
}

func (n *Node) openPower() error {
	n.power.level, n.power.stop = 1, func() {} // the first reading can take seconds, and the start does not wait
	n.power.plugged = make(chan struct{}, 1)
	n.onClose(func() error { n.power.stop(); return nil })
	return n.watchBattery()
}

// watchBattery follows the battery as the settings now say.
func (n *Node) watchBattery() error {
	n.power.stop()
	if fixed := n.settings().Energy.BatteryLevel; fixed != nil {
		n.setBattery(*fixed, *fixed == 1)
		return nil
	}
	if told := n.device.report.Load(); told.Battery != nil {
		level := *told.Battery
		if told.Charging {
			level = 1 // As with a reading, a device on a charger has no need to spare itself.
		}
		n.setBattery(level, told.Charging)
		return nil
	}
	n.setBattery(n.power.level, n.power.mains) // Nothing else writes them while the polling is stopped.
	if n.settings().Supervised {
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	n.power.stop = func() { cancel(); wg.Wait() }
	wg.Go(func() {
		for warned, known := false, false; ; {
			// After a failure the last good reading stands. With none, the device
			// counts as on mains, or it would wait for a charger for ever.
			level, mains, err := battery.ReadPower(ctx)
			if err == nil || !known && ctx.Err() == nil {
				known = true
				n.setBattery(level, mains)
			}
			if err != nil && !warned && ctx.Err() == nil {
				warned = true
				n.log.Warn().Err(err).Msg("cannot read the battery; energy.battery_level sets it")
			}
			select {
			case <-ctx.Done():
				return
			case <-wake.After(batteryPoll):
			}
		}
	})
	return nil
}
