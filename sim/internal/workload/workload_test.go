package workload

import (
	"math"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
)

func parse(t *testing.T, streams string) *Workload {
	s, err := scenario.Parse([]byte("duration: 100s\ntables: [{rows: 20_000, load: [" + streams + "]}]"))
	testutil.Must(t, err)
	return New(s, testutil.Seed(t))
}

// The arithmetic of expected rows must agree with requests that are made and applied one by one.
func TestWrittenAgreesWithDrawnRequests(t *testing.T) {
	for name, streams := range map[string]string{
		"uniform":   "{op: write, rate: 300/s}",
		"zipfian":   "{op: write, keys: zipfian, rate: 300/s}",
		"hotspot":   "{op: write, keys: hotspot, share: 10%, every: 30s, rate: 100/s}",
		"ascending": "{op: write, keys: ascending, rate: 100/s, start: 20s}",
		"churn":     "{op: write, rate: 300/s}, {op: delete, to: 10%, rate: 200/s}",
		"deletes":   "{op: write, rate: 200/s}, {op: delete, keys: sweep, share: 80%, rate: 300/s, start: 30s}",
	} {
		t.Run(name, func(t *testing.T) {
			w, random := parse(t, streams), testutil.Rand(t)
			last, requests := map[int64]string{}, 0.0
			for second := 0.0; second < 100; second++ {
				w.Draw(1, second, second+1, random, func(op string, row int64) { last[row], requests = op, requests+1 })
			}
			found := map[string]float64{}
			for _, op := range last {
				found[op]++
			}
			values, tombstones := w.Written(rows.OfTable(1), 0, 100).Count()
			for what, pair := range map[string][2]float64{
				"values": {values, found[scenario.Write]}, "tombstones": {tombstones, found[scenario.Delete]},
				"requests": {w.Count(rows.OfTable(1), 0, 100).Total(), requests},
			} {
				if math.Abs(pair[0]-pair[1]) > 6*math.Sqrt(pair[1])+0.01*pair[1] {
					t.Errorf("expected %.0f %s, and drew %.0f", pair[0], what, pair[1])
				}
			}
		})
	}
}

func TestMedian(t *testing.T) {
	whole := rows.OfTable(1)
	w := parse(t, "{op: read, from: 50%, rate: 100/s}")
	if row, found := w.Median(whole, 0, 1); !found || math.Abs(float64(row-whole.Lo-15_000)) > 200 {
		t.Errorf("the median of the upper half is row %d (%t)", row-whole.Lo, found)
	}
	if got := w.Quantiles(whole, 0, 1, []float64{0.10005, 0.90005}); got[0] != whole.Lo+11_000 || got[1] != whole.Lo+19_000 {
		t.Errorf("its outer deciles are %v", got)
	}
	w = parse(t, "{op: read, keys: hotspot, share: 0.001%, rate: 900/s}, {op: read, rate: 100/s}")
	if row, found := w.Median(whole, 0, 1); found {
		t.Errorf("row %d divides a load that is nearly all on one row", row-whole.Lo)
	}
}
