package store

import (
	"encoding/binary"
	"hash/fnv"
	"io"
	"os"
)

// From bbolt's file format, version 2, which is in the machine's byte order.
const (
	boltMagic    = 0xED0CDAED
	boltVersion  = 2
	boltHeader   = 16 // of a page: id (8), flags (2), count (2), overflow (4)
	boltElement  = 16
	boltBranch   = 0x01
	boltLeaf     = 0x02
	boltFreelist = 0x10
)

var native = binary.NativeEndian

func checkIndexFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	length, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if !soundIndex(f, length) {
		return damage("the pages of the index are inconsistent")
	}
	return nil
}

// soundIndex reports whether a bbolt file's pages form a tree within the file.
// A cycle or a wild length would make bbolt exhaust the stack or the memory,
// from which no recover returns.
func soundIndex(f io.ReaderAt, length int64) bool {
	const metaSize = 64
	var newest []byte
	var pageSize int64
	for i := range int64(2) {
		page := make([]byte, boltHeader+metaSize)
		if readFull(f, page, i*pageSize) != nil {
			return false
		}
		meta, sum := page[boltHeader:], fnv.New64a()
		_, _ = sum.Write(meta[:56])
		if native.Uint32(meta) != boltMagic || native.Uint32(meta[4:]) != boltVersion || native.Uint64(meta[56:]) != sum.Sum64() {
			return false
		}
		pageSize = int64(native.Uint32(meta[8:]))
		if newest == nil || native.Uint64(meta[48:]) > native.Uint64(newest[48:]) {
			newest = meta
		}
	}
	root, freelist, pages := native.Uint64(newest[16:]), native.Uint64(newest[32:]), native.Uint64(newest[40:])
	if pageSize < 512 || pages > uint64(length/pageSize) {
		return false
	}
	c := pageChecker{f: f, pageSize: pageSize, claimed: make([]bool, pages)}
	return c.freelist(freelist) && c.tree(root)
}

type pageChecker struct {
	f        io.ReaderAt
	pageSize int64
	claimed  []bool
	buf      []byte
}

// claim notes the one use that a page may have.
func (c *pageChecker) claim(id uint64) bool {
	if id < 2 || id >= uint64(len(c.claimed)) || c.claimed[id] {
		return false
	}
	c.claimed[id] = true
	return true
}

// page claims a page with its overflow, and returns it until the next call, or nil.
func (c *pageChecker) page(id uint64) []byte {
	read := func(pages int64) bool {
		if n := pages * c.pageSize; n <= int64(cap(c.buf)) {
			c.buf = c.buf[:n]
		} else {
			c.buf = make([]byte, n)
		}
		return readFull(c.f, c.buf, int64(id)*c.pageSize) == nil
	}
	if !c.claim(id) || !read(1) || native.Uint64(c.buf) != id {
		return nil
	}
	overflow := uint64(native.Uint32(c.buf[12:]))
	for i := range overflow {
		if !c.claim(id + 1 + i) {
			return nil
		}
	}
	if overflow > 0 && !read(1+int64(overflow)) {
		return nil
	}
	return c.buf
}

func (c *pageChecker) freelist(id uint64) bool {
	page := c.page(id)
	if page == nil || native.Uint16(page[8:]) != boltFreelist {
		return false
	}
	count, ids := uint64(native.Uint16(page[10:])), page[boltHeader:]
	if count == 0xFFFF {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if count > uint64(len(ids)/8) {
		return false
	}
	for i := range count {
		if !c.claim(native.Uint64(ids[8*i:])) {
			return false
		}
	}
	return true
}

func (c *pageChecker) tree(root uint64) bool {
	for todo := []uint64{root}; len(todo) > 0; {
		children, ok := pageChildren(c.page(todo[len(todo)-1]), true)
		if !ok {
			return false
		}
		todo = append(todo[:len(todo)-1], children...)
	}
	return true
}

// pageChildren checks the elements of a page, and returns the pages that they
// refer to. A page that lies inline in another may refer to none.
func pageChildren(page []byte, outer bool) (children []uint64, ok bool) {
	if len(page) < boltHeader {
		return nil, false
	}
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != boltLeaf && (kind != boltBranch || count == 0 || !outer) || boltHeader+count*boltElement > len(page) {
		return nil, false
	}
	for i := range count {
		element := page[boltHeader+i*boltElement:]
		field := func(n int) uint64 { return uint64(native.Uint32(element[4*n:])) }
		if kind == boltBranch { // position, key size, page
			if field(1) == 0 || field(0)+field(1) > uint64(len(element)) {
				return nil, false
			}
			children = append(children, native.Uint64(element[8:]))
			continue
		}
		// flags, position, key size, value size
		if field(2) == 0 || field(1)+field(2)+field(3) > uint64(len(element)) {
			return nil, false
		}
		if field(0) == 0 {
			continue
		}
		bucket := element[field(1)+field(2):][:field(3)] // root page, sequence, and perhaps a page inline
		if !outer || len(bucket) < 16 {
			return nil, false
		}
		if root := native.Uint64(bucket); root != 0 {
			children = append(children, root)
		} else if _, ok := pageChildren(bucket[16:], false); !ok {
			return nil, false
		}
	}
	return children, true
}
