package sstable

import (
	"bytes"
	"encoding/binary"
	"sort"
	"sync/atomic"
	"unsafe"
)

// A page or the root lists frames that lie one after another:
//
//	index = uvarint(offset of the first) uvarint(count) field(filter) child...
//	child = field(bound) uvarint(2 × size + lone)
//	field = uvarint(length) bytes
//
// A child's keys are at or after its bound, and before the next child's. A lone child is a block of one
// large entry, whose key is the bound, so reads pass over it without loading it. The root has no filter.

var errMalformedIndex = damage("an index is malformed")

type indexBuilder struct {
	children []byte
	count    int
	// first is the first child's bound.
	first []byte
}

func (b *indexBuilder) add(bound []byte, size int, lone bool) {
	if b.count++; b.count == 1 {
		b.first = bytes.Clone(bound)
	}
	number := 2 * uint64(size)
	if lone {
		number++
	}
	b.children = binary.AppendUvarint(appendField(b.children, bound), number)
}

// finish returns the index of children that start at offset, and readies the builder for another.
func (b *indexBuilder) finish(offset int64, rows filter) []byte {
	encoded := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(offset)), uint64(b.count))
	encoded = append(appendField(encoded, rows), b.children...)
	b.children, b.count = b.children[:0], 0
	return encoded
}

func appendField(dst, field []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

// index is a page or a root, decoded.
type index struct {
	filter filter
	bounds []byte
	// children has one more at the end, which closes the last one's bound and frame.
	children []child
	// cached has each child's place in the cache.
	cached []atomic.Pointer[resident]
}

type child struct {
	offset  int64
	boundAt uint32
	lone    bool
}

// decodeIndex keeps no part of encoded. The children must end by the offset limit.
func decodeIndex(encoded []byte, limit int64) (*index, error) {
	d := decoder{rest: encoded}
	offset, count := d.number(limit), d.number(int64(len(encoded)))
	x := &index{filter: bytes.Clone(d.field()), children: make([]child, count+1), cached: make([]atomic.Pointer[resident], count)}
	x.bounds = make([]byte, 0, len(d.rest))
	for i := range count {
		x.children[i] = child{offset: offset, boundAt: uint32(len(x.bounds))}
		x.bounds = append(x.bounds, d.field()...)
		number := d.number(2*min(limit-offset, maxFrameBytes) + 1)
		x.children[i].lone, offset = number%2 == 1, offset+number/2
	}
	x.children[count] = child{offset: offset, boundAt: uint32(len(x.bounds))}
	if d.failed || len(d.rest) > 0 || len(x.filter)%filterLineBytes != 0 {
		return nil, errMalformedIndex
	}
	return x, nil
}

// decoder gives zeros once it has failed.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number(most int64) int64 {
	number, used := binary.Uvarint(d.rest)
	if used <= 0 || number > uint64(most) {
		d.rest, d.failed = nil, true
		return 0
	}
	d.rest = d.rest[used:]
	return int64(number)
}

func (d *decoder) field() (field []byte) {
	if length := d.number(maxFrameBytes); length <= int64(len(d.rest)) {
		field, d.rest = d.rest[:length], d.rest[length:]
	} else {
		d.rest, d.failed = nil, true
	}
	return field
}

func (x *index) count() int { return len(x.cached) }

func (x *index) bound(nth int) []byte {
	return x.bounds[x.children[nth].boundAt:x.children[nth+1].boundAt]
}

func (x *index) extent(nth int) (start, end int64) {
	return x.children[nth].offset, x.children[nth+1].offset
}

// before counts the children whose bound is before key.
func (x *index) before(key []byte) int {
	return sort.Search(x.count(), func(i int) bool { return bytes.Compare(x.bound(i), key) >= 0 })
}

// firstFor returns the first child that may have a key at or after key.
func (x *index) firstFor(key []byte) int {
	nth := x.before(key)
	if nth == 0 || x.children[nth-1].lone || (nth < x.count() && bytes.Equal(x.bound(nth), key)) {
		return nth
	}
	return nth - 1
}

func (x *index) memory() int {
	return cap(x.filter) + cap(x.bounds) + len(x.children)*int(unsafe.Sizeof(child{})+unsafe.Sizeof(uintptr(0)))
}
