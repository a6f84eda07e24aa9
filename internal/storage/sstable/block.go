package sstable

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/bits"
	"slices"
	"sort"
)

// A block is its entries, then the offset of each restart and their count, in four bytes each:
//
//	entry = uvarint(head) uvarint(tail) uvarint(middleLength) uvarint(valueLength) middle value
//
// A key is the head and the tail of the key before it, around a middle of its own. The cells of a row
// share the row at one end and often a timestamp at the other. A restart shares nothing.
const restartEvery = 16

var errMalformedBlock = damage("a block is malformed")

type blockBuilder struct {
	data     []byte
	restarts []uint32
	entries  int
}

// add appends an entry whose key shares head bytes with previous.
func (b *blockBuilder) add(previous, key, value []byte, head int) {
	var tail int
	if b.entries%restartEvery == 0 {
		b.restarts, head = append(b.restarts, uint32(len(b.data))), 0
	} else {
		tail = sharedTail(previous, key[head:])
	}
	b.entries++
	data, middle := b.data, key[head:len(key)-tail]
	for _, number := range [...]int{head, tail, len(middle), len(value)} {
		data = binary.AppendUvarint(data, uint64(number))
	}
	b.data = append(append(data, middle...), value...)
}

// finish returns the block, which is valid until the next add.
func (b *blockBuilder) finish() []byte {
	block := slices.Grow(b.data, 4*len(b.restarts)+4+frameTailBytes)
	for _, offset := range append(b.restarts, uint32(len(b.restarts))) {
		block = binary.LittleEndian.AppendUint32(block, offset)
	}
	b.data, b.restarts, b.entries = block[:0], b.restarts[:0], 0
	return block
}

func sharedHead(a, b []byte) int {
	shared, limit := 0, min(len(a), len(b))
	for ; shared+8 <= limit; shared += 8 {
		if differ := binary.LittleEndian.Uint64(a[shared:]) ^ binary.LittleEndian.Uint64(b[shared:]); differ != 0 {
			return shared + bits.TrailingZeros64(differ)/8
		}
	}
	for shared < limit && a[shared] == b[shared] {
		shared++
	}
	return shared
}

func sharedTail(a, b []byte) int {
	shared, limit := 0, min(len(a), len(b))
	for ; shared+8 <= limit; shared += 8 {
		if differ := binary.BigEndian.Uint64(a[len(a)-shared-8:]) ^ binary.BigEndian.Uint64(b[len(b)-shared-8:]); differ != 0 {
			return shared + bits.TrailingZeros64(differ)/8
		}
	}
	for shared < limit && a[len(a)-1-shared] == b[len(b)-1-shared] {
		shared++
	}
	return shared
}

// blockCursor walks one block. A move fails at the block's end, or else sets malformed.
type blockCursor struct {
	entries, restarts []byte
	// next is the offset of the entry after the current one.
	next       int
	key, value []byte
	malformed  bool
}

func (c *blockCursor) open(block []byte) error {
	end := len(block) - 4
	if end < 0 {
		return errMalformedBlock
	}
	count := int64(binary.LittleEndian.Uint32(block[end:]))
	if count == 0 || 4*count > int64(end) {
		return errMalformedBlock
	}
	start := end - 4*int(count)
	c.entries, c.restarts = block[:start:start], block[start:end]
	return nil
}

// restart moves to the entry at the nth restart.
func (c *blockCursor) restart(nth int) bool {
	c.next, c.key = int(binary.LittleEndian.Uint32(c.restarts[4*nth:])), c.key[:0]
	if !c.step() {
		c.malformed = true
	}
	return !c.malformed
}

func (c *blockCursor) step() bool {
	if c.next >= len(c.entries) {
		return false
	}
	head, tail, middle, value, rest := cutHeader(c.entries[c.next:])
	if rest == nil || head > len(c.key) || tail > len(c.key) || middle+value > len(rest) {
		c.malformed = true
		return false
	}
	if before, size := len(c.key), head+middle+tail; size != before {
		key := slices.Grow(c.key, max(size-before, 0))
		copy(key[size-tail:size], key[before-tail:])
		c.key = key[:size]
	}
	copy(c.key[head:], rest[:middle])
	c.value = rest[middle : middle+value : middle+value]
	c.next = len(c.entries) - len(rest) + middle + value
	return true
}

// cutHeader returns a nil rest if entry has no header.
func cutHeader(entry []byte) (head, tail, middle, value int, rest []byte) {
	if len(entry) >= 4 && binary.LittleEndian.Uint32(entry)&0x80808080 == 0 {
		return int(entry[0]), int(entry[1]), int(entry[2]), int(entry[3]), entry[4:]
	}
	var numbers [4]int
	for i := range numbers {
		number, used := binary.Uvarint(entry)
		if used <= 0 || number > math.MaxInt32/2 {
			return 0, 0, 0, 0, nil
		}
		numbers[i], entry = int(number), entry[used:]
	}
	return numbers[0], numbers[1], numbers[2], numbers[3], entry
}

// approach moves to the last restart before key, or else to the first entry. It returns that restart.
func (c *blockCursor) approach(key []byte) (nth int, ok bool) {
	nth = sort.Search(len(c.restarts)/4-1, func(i int) bool { return !c.restart(i+1) || bytes.Compare(c.key, key) >= 0 })
	return nth, c.restart(nth)
}

func (c *blockCursor) seekGE(key []byte) bool {
	_, ok := c.approach(key)
	for ok && bytes.Compare(c.key, key) < 0 {
		ok = c.step()
	}
	return ok
}

// seekLT goes over the entries twice, since a key cannot be had from the one after it.
func (c *blockCursor) seekLT(key []byte) bool {
	nth, ok := c.approach(key)
	before := 0
	for ; ok && bytes.Compare(c.key, key) < 0; ok = c.step() {
		before++
	}
	for ok = before > 0 && c.restart(nth); ok && before > 1; before-- {
		ok = c.step()
	}
	return ok
}
