package sstable

import (
	"encoding/binary"
	"errors"
	"testing"
)

func TestAnUnknownCompressionIsNewerUnlessItFailsItsChecksum(t *testing.T) {
	const salt, offset = 7, 100
	body := []byte{'x', snappy + 1}
	frame := binary.LittleEndian.AppendUint32(body, frameChecksum(salt, offset, body))
	if _, err := unframe(frame, salt, offset, new([]byte)); !errors.Is(err, ErrNewerFormat) || errors.Is(err, ErrDamaged) {
		t.Errorf("intact: %v", err)
	}
	frame[1]++
	if _, err := unframe(frame, salt, offset, new([]byte)); !errors.Is(err, ErrDamaged) {
		t.Errorf("changed: %v", err)
	}
}
