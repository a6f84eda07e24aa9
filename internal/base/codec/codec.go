// Package codec encodes control records, such as metadata commands and journal fences, as CBOR.
//
// Stored structs number their fields with `cbor:"N,keyasint"`, so renaming one changes no bytes.
// Strings are written as byte strings, because row keys need not be UTF-8.
package codec

import (
	"fmt"
	"math"

	"github.com/fxamacker/cbor/v2"
)

var (
	encoding = must(cbor.EncOptions{
		String: cbor.StringToByteString,
		Sort:   cbor.SortBytewiseLexical,
		Time:   cbor.TimeRFC3339NanoUTC,
	}.EncMode())
	decoding = must(cbor.DecOptions{
		ByteStringToString:  cbor.ByteStringToStringAllowed,
		ByteStringToTime:    cbor.ByteStringToTimeAllowed,
		FieldNameByteString: cbor.FieldNameByteStringAllowed,
		MaxArrayElements:    math.MaxInt32,
		MaxMapPairs:         math.MaxInt32,
		MaxNestedLevels:     256,
		// A field that this build does not know was written by a newer one. Dropping it would let
		// replicas diverge.
		ExtraReturnErrors: cbor.ExtraDecErrorUnknownField,
	}.DecMode())
)

// Marshal encodes record. It panics on a type that CBOR cannot express, which is a programming error.
func Marshal[T any](record T) []byte { return must(encoding.Marshal(record)) }

// Unmarshal decodes what Marshal encoded.
func Unmarshal[T any](data []byte) (T, error) {
	var record T
	if err := decoding.Unmarshal(data, &record); err != nil {
		return record, fmt.Errorf("decode %T: %w", record, err)
	}
	return record, nil
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
