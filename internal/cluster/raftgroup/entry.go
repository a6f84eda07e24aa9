package raftgroup

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/hashicorp/raft"
	wal "github.com/hashicorp/raft-wal"
)

// A stored entry is a checksum of the rest (4 bytes), the format version (1), the type (1), the
// index (8), the term (8), the first index of the batch that it was synced with (8), and the data.
const (
	entryHeaderBytes = 30
	entryCodecID     = wal.FirstExternalCodecID
)

// entryCodec is raft-wal's Codec.
type entryCodec struct {
	salt uint32
	// batch is the first index of the batch being written.
	batch uint64
	// spare is the part of room that the batch has not used.
	room, spare []byte
}

// roomBytes holds the entries of a usual batch. raft-wal would allocate for each, only to copy it again.
const roomBytes = 256 << 10

// begin starts a batch. raft-wal must have finished with the last.
func (c *entryCodec) begin(index uint64) {
	if c.room == nil {
		c.room = make([]byte, roomBytes)
	}
	c.batch, c.spare = index, c.room
}

func (c *entryCodec) ID() uint64 { return entryCodecID }

func (c *entryCodec) Encode(entry *raft.Log, w io.Writer) error {
	var header [entryHeaderBytes]byte
	header[4], header[5] = formatVersion, byte(entry.Type)
	binary.LittleEndian.PutUint64(header[6:], entry.Index)
	binary.LittleEndian.PutUint64(header[14:], entry.Term)
	binary.LittleEndian.PutUint64(header[22:], c.batch)
	binary.LittleEndian.PutUint32(header[:], frameChecksum(c.salt, header[4:], entry.Data))
	if buffer, ok := w.(*bytes.Buffer); ok {
		size := len(header) + len(entry.Data)
		if buffer.Len() == 0 && size <= len(c.spare) {
			*buffer, c.spare = *bytes.NewBuffer(c.spare[:0:size]), c.spare[size:]
		}
		buffer.Grow(size)
	}
	if _, err := w.Write(header[:]); err != nil {
		return err
	}
	_, err := w.Write(entry.Data)
	return err
}

func (c *entryCodec) Decode(stored []byte, entry *raft.Log) error {
	if !entryIntact(c.salt, stored) {
		return fmt.Errorf("%w: the entry fails its checksum", ErrDamaged)
	}
	*entry = raft.Log{
		Type:  raft.LogType(stored[5]),
		Index: entryIndex(stored),
		Term:  binary.LittleEndian.Uint64(stored[14:]),
		Data:  bytes.Clone(stored[entryHeaderBytes:]), // raft-wal reuses the buffer.
	}
	return checkVersion(stored[4])
}

func entryIntact(salt uint32, stored []byte) bool {
	return len(stored) >= entryHeaderBytes && binary.LittleEndian.Uint32(stored) == crc32.Update(salt, castagnoli, stored[4:])
}

func entryIndex(stored []byte) uint64 { return binary.LittleEndian.Uint64(stored[6:]) }
func entryBatch(stored []byte) uint64 { return binary.LittleEndian.Uint64(stored[22:]) }
