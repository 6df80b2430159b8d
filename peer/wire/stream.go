package wire

import (
	"fmt"
	"time"
)

// Fetch heads a request as it passes from node to node on streams.
type Fetch struct {
	Want       Want     // set if Cacheable
	Cacheable  bool     // a cache may answer
	Base       bool     // Target is a base station, which may ask the origin
	Redirected bool     // a relay has sent it aside, which happens only once
	Target     NodeID   // where it is going
	Trail      []NodeID // where it has been: the asker first, the sender last
	Route      []NodeID // a known way on from the receiver to a distant Target
	Evicted    []Key    // what the asker drops to make room
}

func (f *Fetch) code(c *coder) {
	c.flags(&f.Cacheable, &f.Base, &f.Redirected)
	c.node(&f.Target)
	c.path(&f.Trail, 1)
	c.path(&f.Route, 0)
	if f.Cacheable {
		f.Want.code(c)
		c.keys(&f.Evicted)
	}
}

// Append adds the header's bytes to b.
func (f Fetch) Append(b []byte) []byte { return encode(append(b, Version), &f) }

// EncodedSize is the number of bytes that Append adds.
func (f Fetch) EncodedSize() int { return 1 + measure(&f) }

// ParseFetch reads what Fetch.Append wrote.
func ParseFetch(b []byte) (Fetch, error) {
	var f Fetch
	err := parseHeader("fetch", b, &f)
	return f, err
}

// Reply heads a response on its way back.
type Reply struct {
	Cached bool          // from a cache, not the origin
	Path   []NodeID      // the node that answered first, the sender last
	Name   string        // of the node that answered
	Size   int64         // of the whole object; -1 if unknown
	TTL    time.Duration // in seconds; negative when stale
}

// Node is the node that answered.
func (r Reply) Node() NodeID { return r.Path[0] }

// Hops is how far the reply has come when it is received.
func (r Reply) Hops() int { return len(r.Path) }

func (r *Reply) code(c *coder) {
	c.flags(&r.Cached)
	c.path(&r.Path, 1)
	c.name(&r.Name)
	c.length(&r.Size)
	c.duration(&r.TTL, time.Second)
}

// Append adds the header's bytes to b.
func (r Reply) Append(b []byte) []byte { return encode(append(b, Version), &r) }

// EncodedSize is the number of bytes that Append adds.
func (r Reply) EncodedSize() int { return 1 + measure(&r) }

// ParseReply reads what Reply.Append wrote.
func ParseReply(b []byte) (Reply, error) {
	var r Reply
	err := parseHeader("reply", b, &r)
	return r, err
}

func parseHeader(what string, b []byte, into body) error {
	b, err := cutVersion(b)
	if err == nil {
		err = decode(b, into)
	}
	if err != nil {
		return fmt.Errorf("%s header: %w", what, err)
	}
	return nil
}
