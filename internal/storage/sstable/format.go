// Package sstable writes and reads immutable sorted tables, in which a row is a run of keys that share a
// prefix.
//
//	table = frame(block)... frame(page)... frame(root)
//	frame = payload compression(1) checksum(4)
//
// Blocks hold the entries. A page indexes a run of blocks and has a filter of their rows, and the root
// indexes the pages. So one row costs a page and a block to find, however large the table is.
package sstable

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/klauspost/compress/s2"
)

// ErrDamaged says that a table's bytes are not those that were written.
var ErrDamaged = errors.New("damaged")

// ErrNewerFormat says that a later release wrote what is being read.
var ErrNewerFormat = errors.New("written in a newer format")

// The compressions.
const (
	plain byte = iota
	snappy
)

const (
	frameTailBytes = 5
	// maxEntryBytes bounds a key with its value, and maxFrameBytes what a reader will allocate for one frame.
	maxEntryBytes = 512 << 20
	maxFrameBytes = 1 << 30
	// maxSkipped is how many frames go untried, at most, after those before them would not compress.
	maxSkipped = 8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Layout is what a reader must be told of a table.
type Layout struct {
	// Blocks is the size of the blocks, Root is where the root starts, and Size is that of the whole.
	Blocks, Root, Size int64
}

// frameChecksum is seeded with a frame's place, so that one which lands elsewhere does not pass.
func frameChecksum(salt uint32, offset int64, body []byte) uint32 {
	return crc32.Update(salt^uint32(offset)^uint32(offset>>32), castagnoli, body)
}

// framer turns payloads into frames.
type framer struct {
	salt       uint32
	compressed []byte
	// skip is how many frames to leave plain without trying, and skipped how many were the last time.
	skip, skipped int
}

// frame may append to payload. The result is valid until the next call.
func (f *framer) frame(payload []byte, offset int64) []byte {
	body, compression := payload, plain
	switch {
	case f.skip > 0:
		f.skip--
	case f.compress(payload):
		body, compression, f.skipped = f.compressed, snappy, 0
	default:
		f.skipped = min(f.skipped+1, maxSkipped)
		f.skip = f.skipped
	}
	body = append(body, compression)
	return binary.LittleEndian.AppendUint32(body, frameChecksum(f.salt, offset, body))
}

// compress reports whether that was worth it.
func (f *framer) compress(payload []byte) bool {
	f.compressed = s2.EncodeSnappy(resized(f.compressed, s2.MaxEncodedLen(len(payload))+frameTailBytes), payload)
	return saves(len(f.compressed), len(payload))
}

// saves reports whether compression saved an eighth. Less is not worth undoing at every read.
func saves(compressed, size int) bool { return compressed <= size-size/8 }

func isIntact(stored []byte, salt uint32, offset int64) bool {
	size := len(stored) - frameTailBytes
	return size >= 0 && frameChecksum(salt, offset, stored[:size+1]) == binary.LittleEndian.Uint32(stored[size+1:])
}

// inflatedSize returns the size of a compressed frame's payload, or else zero. It does not check the frame.
func inflatedSize(stored []byte) int {
	if size := len(stored) - frameTailBytes; size >= 0 && stored[size] == snappy {
		if length, err := s2.DecodedLen(stored[:size]); err == nil && length <= maxFrameBytes {
			return length
		}
	}
	return 0
}

// unframe checks a frame and returns its payload, which lies in stored or else in room.
func unframe(stored []byte, salt uint32, offset int64, room *[]byte) ([]byte, error) {
	size := len(stored) - frameTailBytes
	if !isIntact(stored, salt, offset) {
		return nil, damage("the %d bytes at offset %d fail their checksum", len(stored), offset)
	}
	if stored[size] == plain {
		return stored[:size:size], nil
	}
	// The checksum covers the compression, so one that is unknown was written on purpose.
	if stored[size] != snappy {
		return nil, fmt.Errorf("%w: the %d bytes at offset %d have compression %d, which this release cannot read; upgrade spillway",
			ErrNewerFormat, len(stored), offset, stored[size])
	}
	if length, err := s2.DecodedLen(stored[:size]); err == nil && length <= maxFrameBytes {
		if *room, err = s2.Decode(resized(*room, length), stored[:size]); err == nil {
			return *room, nil
		}
	}
	return nil, damage("the %d bytes at offset %d cannot be decompressed", len(stored), offset)
}

// resized returns a slice of that size, with any contents.
func resized(buffer []byte, size int) []byte {
	if size > cap(buffer) {
		buffer = slices.Grow([]byte(nil), size)
	}
	return buffer[:size]
}

func damage(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}
