package journal

import (
	"errors"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
)

func TestUnknownFlagsStampsAndKindsAreRefusedAsNewer(t *testing.T) {
	refuses := func(what string, kind byte, change func(*Write) []byte) {
		s := newScript(t)
		write := s.newWrite("a=1")
		entry := append(make([]byte, headerSize), change(&write)...)
		header{kind: kind, term: 1, micros: s.now.UnixMicro()}.put(entry)
		if _, err := s.machine.Apply(2, 1, entry); !errors.Is(err, errNewerEntry) {
			t.Errorf("%s: got %v", what, err)
		}
		expectContents(t, s.state(), map[string]string{})
	}
	for flag := byte(flagVeto << 1); flag != 0; flag <<= 1 {
		refuses("a flag", kindWrites, func(write *Write) []byte {
			body := write.appendTo(nil)
			body[writeFixedSize-1] |= flag
			return body
		})
	}
	refuses("a stamp", kindWrites, func(write *Write) []byte {
		for _, changes := range write.Batch.Rows {
			changes[0] = byte(cell.StampMicros + 1)
		}
		return write.appendTo(nil)
	})
	refuses("a kind", kindControl+1, func(write *Write) []byte { return write.appendTo(nil) })
}
