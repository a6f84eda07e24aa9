package progress

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestOffATerminalItPrintsAPlainLineNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		bar := Start(&out, "Loading", 0, "rows")
		time.Sleep(logEvery + time.Second)
		bar.Add(1500)
		time.Sleep(logEvery)
		_, err := fmt.Fprintln(bar, "a line")
		testutil.Must(t, err)
		bar.Set(2000, 8000)
		time.Sleep(logEvery)
		bar.Close()
		bar.Close()
		time.Sleep(logEvery)
		if want := "Loading: 5s\nLoading: 1,500 rows, 10s\na line\nLoading: 2,000 of 8,000 rows, 15s\n"; out.String() != want {
			t.Errorf("printed %q, want %q", &out, want)
		}
	})
}

func TestGaugeStaysWithinItsCells(t *testing.T) {
	for done, want := range map[int64]int{-5: 0, 0: 0, 50: barCells / 2, 100: barCells, 150: barCells} {
		gauge := (&Bar{done: done, total: 100}).gauge()
		if filled := strings.Count(gauge, "█"); filled != want || filled+strings.Count(gauge, "░") != barCells {
			t.Errorf("%d of 100 is drawn as %q", done, gauge)
		}
	}
}
