package sim

import "time"

// What the daemon's transport adds to the protocol's own bytes, and how long it waits.
const (
	datagramOverhead = 70 // sealing, and the UDP, IPv4 and link headers

	segmentHeader  = 66   // TCP with timestamps, IPv4 and link
	segmentPayload = 1448 // in a 1,500-byte packet
	recordOverhead = 31   // a TLS record and a frame header
	burstPayload   = 16 << 10

	requestHead = 200 // an HTTP request, besides wire.Fetch
	replyHead   = 200 // the head of a response, besides wire.Reply
	refusal     = 60  // an error, or the reset of a stream

	streamIdle    = 90 * time.Second // a kept stream closes after this
	silence       = time.Second      // a neighbour that says nothing for this long has failed
	retransmitGap = 200 * time.Millisecond
)

// handshake lists the payloads that open a stream, the client's first and then in turn.
var handshake = []int64{0, 0, 300, 700, 500}
