// Package recordfile stores one record as a file: a line that names its kind and format, the record in
// CBOR, and a CRC-32C of both.
package recordfile

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/spillway-db/spillway/internal/base/codec"
)

// ErrDamaged says that a file's bytes are not those that were written.
var ErrDamaged = errors.New("damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Format is one version of one kind of file, which holds a T.
type Format[T any] struct {
	Kind    string
	Version int
	// Oldest, if set, is the first of the earlier versions that also decode as a T.
	Oldest int
}

// At returns the format that encodes another version.
func (f Format[T]) At(version int) Format[T] {
	f.Version = version
	return f
}

func (f Format[T]) header() string { return "spillway " + f.Kind + ", format %d\n" }

// Encode returns the file for record.
func (f Format[T]) Encode(record T) []byte {
	data := append(fmt.Appendf(nil, f.header(), f.Version), codec.Marshal(record)...)
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

// Decode undoes Encode. Its errors call the file name.
func (f Format[T]) Decode(name string, data []byte) (T, error) {
	var none T
	end := len(data) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return none, fmt.Errorf("%s is %w", name, ErrDamaged)
	}
	reader, version := bytes.NewBuffer(data[:end]), 0
	if _, err := fmt.Fscanf(reader, f.header(), &version); err != nil {
		return none, fmt.Errorf("%s is not a %s", name, f.Kind)
	}
	if version > f.Version || version < cmp.Or(f.Oldest, f.Version) {
		return none, fmt.Errorf("%s has %s format %d, and this release reads format %d; upgrade spillway", name, f.Kind, version, f.Version)
	}
	return codec.Unmarshal[T](reader.Bytes())
}
