package wire

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"sync"
	"time"
)

type mode uint8

const (
	measuring mode = iota
	encoding
	decoding
)

// A coder walks a body's fields. Only when decoding does it write to them.
// After an error it reads zeros, so bodies need not check each step.
type coder struct {
	mode mode
	buf  []byte // the output so far, or the input left
	size int
	err  error
}

// A coder escapes through the body interface, and the simulator measures
// millions of messages.
var coders = sync.Pool{New: func() any { return new(coder) }}

func run(m mode, buf []byte, b body) coder {
	c := coders.Get().(*coder)
	c.mode, c.buf = m, buf
	b.code(c)
	result := *c
	*c = coder{}
	coders.Put(c)
	return result
}

func measure(b body) int               { return run(measuring, nil, b).size }
func encode(buf []byte, b body) []byte { return run(encoding, buf, b).buf }
func decode(buf []byte, b body) error  { return run(decoding, buf, b).err }

func uvarintSize(v uint64) int { return (bits.Len64(v|1) + 6) / 7 }

// require fails a decoding whose values make no sense.
func (c *coder) require(ok bool, problem string) {
	if !ok && c.mode == decoding && c.err == nil {
		c.err, c.buf = fmt.Errorf("%w: %s", ErrMalformed, problem), nil
	}
}

func set[T any](c *coder, field *T, v T) {
	if c.mode == decoding {
		*field = v
	}
}

func (c *coder) raw(p []byte) {
	switch c.mode {
	case measuring:
		c.size += len(p)
	case encoding:
		c.buf = append(c.buf, p...)
	case decoding:
		c.require(len(c.buf) >= len(p), "cut short")
		c.buf = c.buf[copy(p, c.buf):]
	}
}

// fixed codes an integer as width big-endian bytes.
func fixed[T ~uint8 | ~uint16 | ~uint32](c *coder, v *T, width int) {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], uint32(*v))
	c.raw(b[4-width:])
	set(c, v, T(binary.BigEndian.Uint32(b[:])))
}

func (c *coder) uvarint(v, limit uint64) uint64 {
	switch c.mode {
	case measuring:
		c.size += uvarintSize(v)
	case encoding:
		c.buf = binary.AppendUvarint(c.buf, v)
	case decoding:
		var n int
		v, n = binary.Uvarint(c.buf)
		c.require(n > 0, "cut short")
		c.require(v <= limit, "number out of range")
		if c.err != nil {
			return 0
		}
		c.buf = c.buf[n:]
	}
	return v
}

// signed codes a zigzag varint, clamped to ±limit.
func (c *coder) signed(v, limit int64) int64 {
	v = min(max(v, -limit), limit)
	u := c.uvarint(uint64(v<<1^v>>63), uint64(limit)<<1)
	return int64(u>>1) ^ -int64(u&1)
}

func (c *coder) length(v *int64) { set(c, v, c.signed(*v, math.MaxInt64)) }

// duration codes whole units, rounded down: an expired copy never turns fresh.
func (c *coder) duration(d *time.Duration, unit time.Duration) {
	n := *d / unit
	if *d%unit < 0 {
		n--
	}
	set(c, d, time.Duration(c.signed(int64(n), int64(math.MaxInt64/unit)))*unit)
}

// flags packs up to eight flags in a byte, the first in the lowest bit.
func (c *coder) flags(flags ...*bool) {
	var b uint8
	for i, f := range flags {
		if *f {
			b |= 1 << i
		}
	}
	fixed(c, &b, 1)
	for i, f := range flags {
		set(c, f, b&(1<<i) != 0)
	}
}

func (c *coder) name(s *string) {
	var b [MaxName]byte
	n := c.uvarint(uint64(copy(b[:], *s)), MaxName)
	c.raw(b[:n])
	if c.mode == decoding {
		*s = string(b[:n])
	}
}

func (c *coder) node(id *NodeID) {
	fixed(c, id, 4)
	c.require(*id != 0, "node id is zero")
}

// count codes a list's length and, when decoding, makes the list.
func count[T any](c *coder, list *[]T, limit int) []T {
	n := c.uvarint(uint64(len(*list)), uint64(min(limit, len(c.buf))))
	if c.mode == decoding && n > 0 {
		*list = make([]T, n)
	}
	return *list
}

func (c *coder) nodes(ids *[]NodeID) {
	for i := range count(c, ids, MaxDatagram) {
		c.node(&(*ids)[i])
	}
}

// path codes a list of at least least distinct nodes.
func (c *coder) path(ids *[]NodeID, least int) {
	for i := range count(c, ids, MaxHops+1) {
		c.node(&(*ids)[i])
		c.require(!slices.Contains((*ids)[:i], (*ids)[i]), "path has a loop")
	}
	c.require(len(*ids) >= least, "path is too short")
}

func (c *coder) keys(keys *[]Key) {
	for i := range count(c, keys, MaxDatagram/len(Key{})) {
		c.raw((*keys)[i][:])
	}
}

// prints codes an ascending list as the gaps between its members.
func (c *coder) prints(list *[]Print) {
	var next uint64
	for i := range count(c, list, MaxDatagram) {
		p := &(*list)[i]
		v := next + c.uvarint(uint64(*p)-next, uint64(MaxPrint))
		c.require(v <= uint64(MaxPrint), "fingerprint out of range")
		set(c, p, Print(v))
		next = v + 1
	}
}
