package partitionscan

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestWhichScansLetGoOfTheJournal(t *testing.T) {
	// Each generation has 10 bytes, and the budget is for two. Scans are listed oldest first, and a capital
	// marks one that is inside a row.
	for _, test := range []struct {
		scans []string
		kept  int64
		over  []int
	}{
		{scans: []string{"a", "b", "ab", "a", ""}, kept: 20},
		{scans: []string{"a", "b", "c", "b", "d"}, kept: 20, over: []int{2, 4}},
		{scans: []string{"a", "b", "C", "D", "E"}, kept: 20, over: []int{0, 1, 4}},
		{scans: []string{"abc", "d"}, kept: 10, over: []int{0}},
		{scans: []string{"ABC", "b", "D", ""}, kept: 30, over: []int{2}},
	} {
		var holders []holder
		for i, scan := range test.scans {
			h := holder{started: time.Unix(int64(i), 0), inRow: scan != strings.ToLower(scan), generations: map[any]int64{}}
			for _, generation := range strings.ToLower(scan) {
				h.generations[generation] = 10
			}
			holders = append(holders, h)
		}
		kept, losers := overBudget(holders, 20)
		var over []int
		for _, h := range losers {
			over = append(over, int(h.started.Unix()))
		}
		if slices.Sort(over); kept != test.kept || !slices.Equal(over, test.over) {
			t.Errorf("%q keeps %d bytes and turns out %v, want %d and %v", test.scans, kept, over, test.kept, test.over)
		}
	}
}
