// Package energymodel prices Wi-Fi traffic with the linear model that Sailhan
// and Issarny take from Feeney and Nilsson's measurements. Every result is
// modelled energy in microjoules (µW·s); nothing here measures a radio.
package energymodel

// Cost is what one frame costs a node in one role, in microjoules.
type Cost struct {
	PerByte  float64
	PerFrame float64
}

// Of returns the energy for one frame of size bytes. A bystander's can be
// negative: the model is relative to an idle radio, and a card that discards
// a long frame draws less than an idle one.
func (c Cost) Of(size int) float64 { return c.PerByte*float64(size) + c.PerFrame }

// Model holds the cost of each role that a node can have in a transmission.
type Model struct {
	Send    Cost // sender of a unicast frame
	Receive Cost // its destination

	NearBoth        Cost // bystander in range of the sender and the destination
	NearSender      Cost // bystander in range of the sender only
	NearDestination Cost // bystander in range of the destination only

	BroadcastSend    Cost
	BroadcastReceive Cost

	// FrameSize is the most bytes that one frame carries. Longer transfers pay
	// the per-frame cost once for each frame. Zero means no limit.
	FrameSize int
}

// Default returns the paper's constants, which are a 2 Mbit/s card's.
func Default() Model {
	return Model{
		Send:             Cost{1.9, 454},
		Receive:          Cost{0.5, 356},
		NearBoth:         Cost{-0.22, 210},
		NearSender:       Cost{-0.04, 90},
		NearDestination:  Cost{0, 119},
		BroadcastSend:    Cost{1.9, 266},
		BroadcastReceive: Cost{0.5, 56},
		FrameSize:        1500,
	}
}

// Frames returns how many frames carry size bytes: at least one.
func (m Model) Frames(size int64) int64 {
	if m.FrameSize <= 0 || size <= 0 {
		return 1
	}
	return (size-1)/int64(m.FrameSize) + 1
}

// Transfer returns what size bytes, cut into frames, cost a node in one role.
func (m Model) Transfer(role Cost, size int64) float64 {
	return role.PerByte*float64(size) + role.PerFrame*float64(m.Frames(size))
}

// Path returns what the senders and destinations of a route of the given
// length spend together to carry size bytes along it.
func (m Model) Path(size int64, hops int) float64 {
	return float64(hops) * (m.Transfer(m.Send, size) + m.Transfer(m.Receive, size))
}
