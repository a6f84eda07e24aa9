package recordfile

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// FuzzDecode puts a good checksum on its input, to reach what lies behind that.
func FuzzDecode(f *testing.F) {
	format := Format[[]string]{Kind: "sample", Version: 1}
	sample := format.Encode([]string{"one", "two"})
	testutil.AddMangled(f, sample[:len(sample)-crc32.Size])
	f.Fuzz(func(t *testing.T, data []byte) {
		record, err := format.Decode("file", binary.BigEndian.AppendUint32(slices.Clone(data), crc32.Checksum(data, castagnoli)))
		if err != nil {
			return
		}
		if again, err := format.Decode("file", format.Encode(record)); err != nil || !slices.Equal(again, record) {
			t.Fatalf("%q came back as %q: %v", record, again, err)
		}
	})
}
