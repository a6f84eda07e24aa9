package keytext

import (
	"testing"

	"github.com/spillway-db/spillway/internal/testutil"
)

func FuzzRoundTrip(f *testing.F) {
	testutil.AddMangled(f, []byte(`user\x00\\#é`), []byte("\x00\xff row"))
	f.Fuzz(func(t *testing.T, data []byte) {
		keys := []string{string(data)}
		if parsed, err := Parse(string(data)); err == nil {
			keys = append(keys, parsed)
		}
		for _, key := range keys {
			if again, err := Parse(Format(key)); err != nil || again != key {
				t.Fatalf("%q came back as %q: %v", key, again, err)
			}
		}
	})
}
