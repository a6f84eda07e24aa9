package segment

import (
	"os"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// formatOnePairs is what testdata/format-1.segment holds. Neither may ever change.
func formatOnePairs() (pairs []pair) {
	for n := range 60 {
		pairs = append(pairs, rowTombstone(testTable, rowName(n)),
			valueAt(testTable, rowName(n), "q\x00", int64(n), strings.Repeat(rowName(n), n*n/3)))
	}
	return pairs
}

func TestFormatOneStaysReadable(t *testing.T) {
	f, pairs := newFixture(t, Options{}), formatOnePairs()
	contents, err := os.ReadFile("testdata/format-1.segment")
	testutil.Must(t, err)
	testutil.Must(t, os.WriteFile(f.path(1), contents, 0o600))
	testutil.Must(t, f.Verify(t.Context(), 1, int64(len(contents))))
	f.expect(f, 1, wholeTable, pairs)
	for n := range 60 {
		f.expect(f, 1, partition.Row(testTable, rowName(n)), pairs[2*n:2*n+2])
	}
	stats, err := f.Measure(t.Context(), partition.Slice{Segment: 1, Range: wholeTable}, partition.Range{Table: testTable, Start: rowName(20)})
	if err != nil || stats.Rows != 40 || stats.Values != 40 || stats.Tombstones != 40 {
		t.Errorf("measured %+v, %v", stats, err)
	}
}
