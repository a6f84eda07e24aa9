// Package segment writes and reads segments: immutable sorted files of cells in a segment store.
//
//	segment = cells marks trailer
//
// Cells is a Pebble sstable of cell keys with a bloom filter of their rows. Marks is a second, small
// sstable of running totals at sampled rows, which sizes any range without a scan. The trailer names
// the format and the segment, and checksums what the sstables leave unchecked.
package segment

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"

	"github.com/spillway-db/spillway/internal/cell"
	"github.com/spillway-db/spillway/internal/segstore"
	"github.com/spillway-db/spillway/partition"
)

var (
	// ErrDamaged says that a segment's bytes are not those that were written.
	ErrDamaged = errors.New("damaged")
	// ErrMissing says that the store can be reached and lacks the segment.
	ErrMissing = errors.New("missing")
	// ErrNewerFormat says that a later release wrote the segment.
	ErrNewerFormat = errors.New("written in a newer format")
)

const (
	formatVersion = 1
	magic         = "SPILLSEG"

	blockSize      = 8 << 10
	indexBlockSize = 128 << 10
	// footerSize is how much of an sstable's end the trailer checksums. It covers Pebble's footer.
	footerSize = 128

	// sealSize is the end of the trailer that every format keeps: version, magic, their checksum.
	sealSize    = 4 + len(magic) + 4
	trailerSize = 4*8 + 4*4 + sealSize
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	rowFilter  = bloom.FilterPolicy(10)
	comparer   = newComparer()
)

func newComparer() *sstable.Comparer {
	byRow := *sstable.DefaultComparer
	byRow.Name = "spillway.cell"
	byRow.Split = func(key []byte) int {
		if length := cell.RowPrefixLen(key); length >= 0 {
			return length
		}
		return len(key)
	}
	return &byRow
}

func writerOptions(filter sstable.FilterPolicy) sstable.WriterOptions {
	return sstable.WriterOptions{
		// Later formats stop sharing key prefixes at the row, and so repeat a column in every version.
		TableFormat:    sstable.TableFormatPebblev2,
		Comparer:       comparer,
		Compression:    sstable.SnappyCompression,
		Checksum:       block.ChecksumTypeCRC32c,
		FilterPolicy:   filter,
		BlockSize:      blockSize,
		IndexBlockSize: indexBlockSize,
		// A large value starts a block of its own, so that reading its neighbours does not load it.
		BlockSizeThreshold:      1,
		BlockPropertyCollectors: []func() sstable.BlockPropertyCollector{newLargeBlockCollector},
	}
}

// Name returns a segment's name in the store.
func Name(id partition.SegmentID) string { return fmt.Sprintf("%s%012d", segstore.SegmentPrefix, id) }

func parseName(name string) (partition.SegmentID, bool) {
	id, err := strconv.ParseUint(strings.TrimPrefix(name, segstore.SegmentPrefix), 10, 64)
	return partition.SegmentID(id), err == nil && Name(partition.SegmentID(id)) == name
}

// trailer is stored field by field, big-endian, followed by its checksum and the seal.
type trailer struct {
	ID                   partition.SegmentID
	CellsSize, MarksSize int64
	// DataSize is the part of CellsSize that data blocks take.
	DataSize                 int64
	CellsFooter, MarksFooter uint32
	// Body is the checksum of everything before the trailer.
	Body uint32
}

func (t trailer) fileSize() int64 { return t.CellsSize + t.MarksSize + int64(trailerSize) }

// share scales an offset in the data blocks to the whole file, so that shares add up to its size.
func (t trailer) share(offset int64) int64 { return scale(offset, t.fileSize(), t.DataSize) }

// scale returns part/whole of amount, without overflow.
func scale(part, amount, whole int64) int64 {
	if part >= whole {
		return amount
	}
	high, low := bits.Mul64(uint64(part), uint64(amount))
	quotient, _ := bits.Div64(high, low, uint64(whole))
	return int64(quotient)
}

func (t trailer) encode(version uint32) ([]byte, error) {
	fields, err := binary.Append(nil, binary.BigEndian, t)
	seal := append(binary.BigEndian.AppendUint32(nil, version), magic...)
	return append(appendChecksum(fields), appendChecksum(seal)...), err
}

func decodeTrailer(data []byte) (trailer, error) {
	var t trailer
	fields, seal := data[:trailerSize-sealSize], data[trailerSize-sealSize:]
	if !endsInChecksum(seal) || string(seal[4:4+len(magic)]) != magic {
		return t, damage("it does not end as a segment does")
	}
	if version := binary.BigEndian.Uint32(seal); version > formatVersion {
		return t, fmt.Errorf("%w: it has segment format %d, and this release reads only format %d",
			ErrNewerFormat, version, formatVersion)
	}
	if !endsInChecksum(fields) {
		return t, damage("its trailer fails its checksum")
	}
	_, err := binary.Decode(fields, binary.BigEndian, &t)
	return t, err
}

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

func appendChecksum(data []byte) []byte { return binary.BigEndian.AppendUint32(data, checksum(data)) }

func endsInChecksum(data []byte) bool {
	return binary.BigEndian.Uint32(data[len(data)-4:]) == checksum(data[:len(data)-4])
}

func damage(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}
