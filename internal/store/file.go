package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"sync"
)

// An object file is a sequence of frames, each a header and a payload:
//
//	kind (1)  payload length (3)  offset in the body (8)  CRC-32C (4)
//
// all little-endian. Blocks lie in the order in which they arrived, so a range
// from the end of a video needs no sparse file. The checksum starts from the
// file's random serial: a body cannot imitate a frame, nor can the remains of
// another file pass for this one.
const (
	frameHeader = 16
	blockSize   = 64 << 10
	kindBlock   = 'B'
	kindState   = 'S'
)

// A buffer holds a block's frame and, usually, a state after it.
type buffer [blockSize + 8<<10]byte

var (
	buffers    = sync.Pool{New: func() any { return new(buffer) }}
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// framed returns the space that n consecutive body bytes take in a file.
func framed(n int64) int64 { return n + (n+blockSize-1)/blockSize*frameHeader }

func damage(what string) error { return fmt.Errorf("%w: %s", ErrDamaged, what) }

func frameSum(frame []byte, serial uint64) uint32 {
	sum := crc32.Update(uint32(serial^serial>>32), castagnoli, frame[:12])
	return crc32.Update(sum, castagnoli, frame[frameHeader:])
}

// sealFrame fills in the header of a frame whose payload is in place.
func sealFrame(frame []byte, kind byte, off int64, serial uint64) {
	binary.LittleEndian.PutUint32(frame, uint32(kind)|uint32(len(frame)-frameHeader)<<8)
	binary.LittleEndian.PutUint64(frame[4:], uint64(off))
	binary.LittleEndian.PutUint32(frame[12:], frameSum(frame, serial))
}

func parseHeader(h []byte) (kind byte, n, off int64) {
	return h[0], int64(binary.LittleEndian.Uint32(h) >> 8), int64(binary.LittleEndian.Uint64(h[4:]))
}

// openFrame returns the payload of frame if it is intact and as expected.
func openFrame(frame []byte, kind byte, off int64, serial uint64) ([]byte, error) {
	if len(frame) >= frameHeader {
		k, n, o := parseHeader(frame)
		if k == kind && o == off && n == int64(len(frame)-frameHeader) &&
			binary.LittleEndian.Uint32(frame[12:]) == frameSum(frame, serial) {
			return frame[frameHeader:], nil
		}
	}
	return nil, damage("a checksum does not match")
}

func readFull(f io.ReaderAt, p []byte, pos int64) error {
	if n, err := f.ReadAt(p, pos); n < len(p) {
		return fmt.Errorf("%w: reading at byte %d: %v", ErrDamaged, pos, err) // not wrapped: a short file must not pass for the body's io.EOF
	}
	return nil
}

// readBlock returns the verified bytes of one block, in buf.
func readBlock(f io.ReaderAt, serial uint64, at run, buf *buffer) ([]byte, error) {
	frame := buf[:frameHeader+at.n]
	if err := readFull(f, frame, at.pos); err != nil {
		return nil, err
	}
	return openFrame(frame, kindBlock, at.off, serial)
}

// layout says where things lie in a file.
type layout struct {
	runs      runs
	tail      int64 // the end of the last block; only states follow
	lastState int64 // where the state in force begins
	end       int64 // the end of the last good frame
	length    int64 // of the file; 0 until it exists
}

// contents is what reading a file yields.
type contents struct {
	layout
	state *state
	body  []byte // verified; set only if asked for and the one read took it in
}

// readContents reads a file's closing state, or else walks its frames.
func readContents(f io.ReaderAt, length int64, name fileName, withBody bool) (contents, error) {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	window := buf[:min(length, 4<<10)]
	if withBody && length <= int64(len(buf)) {
		window = buf[:length]
	}
	if err := readFull(f, window, length-int64(len(window))); err != nil {
		return contents{}, err
	}

	c, err := readClosing(f, window, length, name.serial)
	if err != nil {
		c, err = walkFrames(f, length, name.serial)
	}
	if err != nil {
		return contents{}, err
	}
	size := c.state.meta.Size
	switch {
	case IDOf(c.state.meta.URL) != name.id:
		return contents{}, damage("the file belongs to another URL")
	case size < 0 || size > 0 && len(c.runs) == 0:
		return contents{}, errUnfinished
	}
	if withBody && int64(len(window)) == length && c.state.small() && len(c.runs) == 1 && c.runs[0].n == size {
		data, err := openFrame(window[c.runs[0].pos:][:frameHeader+size], kindBlock, 0, name.serial)
		if err != nil {
			return contents{}, err
		}
		c.body = bytes.Clone(data)
	}
	return c, nil
}

var errUnfinished = damage("the download was cut short")

// readClosing reads the state at the end of a file whose last bytes are window.
func readClosing(f io.ReaderAt, window []byte, length int64, serial uint64) (c contents, err error) {
	var n int64
	if len(window) > frameHeader {
		n = int64(binary.LittleEndian.Uint32(window[len(window)-4:]))
	}
	if n > min(length, frameHeader+1<<24) {
		n = 0
	}
	if n <= int64(len(window)) {
		c.state, c.runs, err = openState(window[int64(len(window))-n:], length-n, serial)
	} else {
		c.state, c.runs, err = readState(f, length-n, n, serial)
	}
	c.lastState, c.end, c.length = length-n, length, length
	for _, r := range c.runs {
		c.tail = max(c.tail, r.pos+framed(r.n))
	}
	return c, err
}

func readState(f io.ReaderAt, pos, n int64, serial uint64) (*state, runs, error) {
	frame := make([]byte, n)
	if err := readFull(f, frame, pos); err != nil {
		return nil, nil, err
	}
	return openState(frame, pos, serial)
}

func openState(frame []byte, pos int64, serial uint64) (*state, runs, error) {
	payload, err := openFrame(frame, kindState, 0, serial)
	if err != nil {
		return nil, nil, err
	}
	return parseState(payload, pos)
}

// walkFrames recovers a file that was cut short, up to its first bad frame.
// Blocks are not read here: each is verified when it is served.
func walkFrames(f io.ReaderAt, length int64, serial uint64) (contents, error) {
	c := contents{layout: layout{length: length}}
	var header [frameHeader]byte
	for readFull(f, header[:], c.end) == nil {
		kind, n, off := parseHeader(header[:])
		next := c.end + frameHeader + n
		if next > length {
			break
		}
		if kind == kindState {
			st, _, err := readState(f, c.end, frameHeader+n, serial)
			if err != nil {
				break
			}
			c.state, c.lastState = st, c.end
		} else {
			b := run{off, n, c.end}
			if kind != kindBlock || n == 0 || n > blockSize || off < 0 || off > maxBody || c.runs.overlaps(b) {
				break
			}
			c.runs, c.tail = c.runs.with(b), next
		}
		c.end = next
	}
	if c.state == nil {
		return c, damage("the file has no description")
	}
	if size := c.state.meta.Size; size >= 0 && c.runs.spans().end() > size {
		return c, damage("the file has bytes beyond the body's end")
	}
	// A whole file had a closing state, and what that said last is lost.
	c.state.invalid = c.state.invalid || c.runs.spans().whole(c.state.meta.Size)
	return c, nil
}
