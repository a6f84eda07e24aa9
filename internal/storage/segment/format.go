// Package segment writes and reads segments: immutable sorted files of cells in a segment store.
//
//	segment = cells marks trailer
//
// Cells is an sstable of cell keys. Marks is a second, small one of running totals at sampled rows,
// which sizes any range without a scan. The trailer names the format and the segment, and locates both.
package segment

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"strconv"
	"strings"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

var (
	// ErrDamaged says that a segment's bytes are not those that were written.
	ErrDamaged = sstable.ErrDamaged
	// ErrMissing says that the store can be reached and lacks the segment.
	ErrMissing = errors.New("missing")
	// ErrNewerFormat says that a later release wrote the segment.
	ErrNewerFormat = sstable.ErrNewerFormat
)

const (
	formatVersion = 1
	magic         = "SPILLSEG"

	// sealSize is the end of the trailer that every format keeps: version, magic, their checksum.
	sealSize    = 4 + len(magic) + 4
	trailerSize = 7*8 + 2*4 + sealSize
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// The salts tell a segment's sstables from each other, and from those of other segments.
func cellsSalt(id partition.SegmentID) uint32 {
	return checksum(binary.BigEndian.AppendUint64(nil, uint64(id)))
}
func marksSalt(id partition.SegmentID) uint32 { return ^cellsSalt(id) }

// Name returns a segment's name in the store.
func Name(id partition.SegmentID) string {
	return fmt.Sprintf("%s%012d", objectstore.SegmentPrefix, id)
}

func parseName(name string) (partition.SegmentID, bool) {
	id, err := strconv.ParseUint(strings.TrimPrefix(name, objectstore.SegmentPrefix), 10, 64)
	return partition.SegmentID(id), err == nil && Name(partition.SegmentID(id)) == name
}

// trailer is stored field by field, big-endian, followed by its checksum and the seal.
type trailer struct {
	ID           partition.SegmentID
	Cells, Marks sstable.Layout
	// Body is the checksum of everything before the trailer.
	Body uint32
}

func (t trailer) fileSize() int64 { return t.Cells.Size + t.Marks.Size + int64(trailerSize) }

// share scales an offset in the data blocks to the whole file, so that shares add up to its size.
func (t trailer) share(offset int64) int64 { return scale(offset, t.fileSize(), t.Cells.Blocks) }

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
