package overflow

import (
	"testing"
	"time"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

func TestExpiryWaitsForADoubtedClockAndThenCatchesUp(t *testing.T) {
	b := newBench(t, 3, table(timed(time.Hour, 0))...)
	ruled(metadata.GCRule{MaxAge: 24 * time.Hour}, 1000*time.Hour)(b)
	tasks := b.plan()
	b.earliest = benchStart
	b.expectPlan("")

	// A merge that runs meanwhile, as for an operator, keeps the values.
	b.commit(tasks[0], tasks[0].Layers.Stats())
	b.swept = map[partition.SegmentID]int64{b.at("").View[0][0].Segment: benchStart.UnixMicro()}
	later(time.Hour)(b)
	b.expectPlan("")
	b.earliest = b.Now
	b.expectPlan("merge ^ 1")
}
