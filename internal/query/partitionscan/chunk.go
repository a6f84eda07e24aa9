package partitionscan

import (
	"encoding/binary"

	"google.golang.org/protobuf/encoding/protowire"
)

// The tags of ReadRowsResponse, its CellChunk and the wrapper types: field number, then wire type.
const (
	tagChunk       = 1<<3 | byte(protowire.BytesType)
	tagLastScanned = 2<<3 | byte(protowire.BytesType)

	tagRowKey    = 1<<3 | byte(protowire.BytesType)
	tagFamily    = 2<<3 | byte(protowire.BytesType)
	tagQualifier = 3<<3 | byte(protowire.BytesType)
	tagTimestamp = 4<<3 | byte(protowire.VarintType)
	tagLabel     = 5<<3 | byte(protowire.BytesType)
	tagValue     = 6<<3 | byte(protowire.BytesType)
	tagValueSize = 7<<3 | byte(protowire.VarintType)
	tagResetRow  = 8<<3 | byte(protowire.VarintType)
	tagCommitRow = 9<<3 | byte(protowire.VarintType)

	tagWrapped = 1<<3 | byte(protowire.BytesType)
)

// chunkOverhead is the most that a chunk takes besides its head and its value: a tag and a length for
// itself and for the value, the value's whole size, and a commit.
const chunkOverhead = 3*(1+binary.MaxVarintLen32) + 2

var resetChunk = []byte{tagChunk, 2, tagResetRow, 1}

func appendField[T string | []byte](dst []byte, tag byte, field T) []byte {
	return append(binary.AppendUvarint(append(dst, tag), uint64(len(field))), field...)
}

func appendWrapped[T string | []byte](dst []byte, tag byte, field T) []byte {
	dst = binary.AppendUvarint(append(dst, tag), uint64(1+protowire.SizeBytes(len(field))))
	return appendField(dst, tagWrapped, field)
}

func appendNumber(dst []byte, tag byte, number int64) []byte {
	return binary.AppendUvarint(append(dst, tag), uint64(number))
}

// appendChunk appends a chunk made of the encoded fields in head, and a value.
func appendChunk(dst, head, value []byte) []byte {
	size := len(head) + 1 + protowire.SizeBytes(len(value))
	dst = append(binary.AppendUvarint(append(dst, tagChunk), uint64(size)), head...)
	return appendField(dst, tagValue, value)
}

// commitChunk sets commit_row in the last of chunks, which starts at the given offset.
func commitChunk(chunks []byte, start int) []byte {
	size, width := binary.Uvarint(chunks[start+1:])
	chunks = append(chunks, tagCommitRow, 1)
	if size += 2; protowire.SizeVarint(size) > width {
		chunks = append(chunks, 0)
		copy(chunks[start+2:], chunks[start+1:])
	}
	binary.PutUvarint(chunks[start+1:], size)
	return chunks
}
