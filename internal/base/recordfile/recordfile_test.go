package recordfile

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

func TestOnlyAnIntactFileOfTheRightFormatIsRead(t *testing.T) {
	format := Format[[]string]{Kind: "test file", Version: 1}
	file := format.Encode([]string{"a", "\n"})
	if got, err := format.Decode("f", file); err != nil || !slices.Equal(got, []string{"a", "\n"}) {
		t.Fatalf("got %q, %v", got, err)
	}
	for at := range file {
		flipped := slices.Clone(file)
		flipped[at] ^= 2
		for _, bad := range [][]byte{flipped, file[:at]} {
			if _, err := format.Decode("f", bad); !errors.Is(err, ErrDamaged) {
				t.Fatalf("%q: %v", bad, err)
			}
		}
	}
	for want, other := range map[string]Format[[]string]{"test file format 2": {Kind: "test file", Version: 2}, "is not a test file": {Kind: "other", Version: 1}} {
		if _, err := format.Decode("f", other.Encode(nil)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
