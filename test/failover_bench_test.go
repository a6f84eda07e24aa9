package test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/metadata"
)

// writerPause keeps a few writers from saturating a small machine, which would be measured instead.
const writerPause = 2 * time.Millisecond

// startSteady starts three nodes of the default sizes, on which only the benchmark moves partitions.
func startSteady(b *testing.B) (*federation, *traffic) {
	f := startThree(b, "--journal-size", "64MiB", "--partition-size", "256MiB")
	f.run(f.Nodes[0], "balancer", "pause")
	return f, f.newTraffic()
}

// BenchmarkFailoverKill reports the slowest write through a surviving node. The target is 3 s.
func BenchmarkFailoverKill(b *testing.B) { benchmarkLoss(b, (*federation).kill) }

// BenchmarkFailoverStop is the same for SIGTERM. The target is 250 ms.
func BenchmarkFailoverStop(b *testing.B) { benchmarkLoss(b, (*federation).stop) }

// benchmarkLoss gives each node a federation of its own, whose metadata index n1 founded and leads.
func benchmarkLoss(b *testing.B, lose func(*federation, ...*launch.Node)) {
	for at, name := range []string{"founder", "second", "third"} {
		b.Run(name, func(b *testing.B) {
			f, tr := startSteady(b)
			lost, through := f.Nodes[at], f.Nodes[(at+1)%3]
			var before, during time.Duration
			for b.Loop() {
				tr.writes(through, 100, writerPause)
				tr.awaitRows(100)
				tr.takeSlowest()
				tr.awaitRows(1000)
				before = max(before, tr.takeSlowest())
				lose(f, lost)
				tr.awaitRows(1000)
				tr.stop()
				during = max(during, tr.takeSlowest())
				f.start(lost)
				f.operate(through).awaitWhole(3)
			}
			tr.verify(lost)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(inMillis(before), "slowest-before-ms")
			b.ReportMetric(inMillis(during), "slowest-ms")
		})
	}
}

// BenchmarkFailoverMove sends a partition that is being written round the nodes. It reports the fence
// as the source times it, which is until it asks to commit, and the slowest write during each move,
// which includes the commit and the adoption. The target is 50 ms at p99.
func BenchmarkFailoverMove(b *testing.B) {
	const movesPerLoop = 100
	f, tr := startSteady(b)
	op, client := f.operate(f.Nodes[0]), f.bare(f.Nodes[0])
	for range 3 {
		tr.repeat(writerPause, func(ctx context.Context) error { return tr.write(ctx, client, "00", 100) })
	}
	var fences, waits []time.Duration
	for b.Loop() {
		for range movesPerLoop {
			tr.takeSlowest()
			_, err := op.Move(patience(b), trafficTable, "00", f.Nodes[(len(waits)+1)%3].Name)
			testutil.Must(b, err)
			tr.awaitRows(30)
			waits = append(waits, tr.takeSlowest())
		}
		tasks, err := query[[]admin.Task](f, f.Nodes[0], "tasks", "--recent", "1000")
		testutil.Must(b, err)
		tasks = slices.DeleteFunc(tasks, func(task admin.Task) bool { return task.Action != metadata.Move || task.State != admin.Committed })
		for _, task := range tasks[max(0, len(tasks)-movesPerLoop):] {
			fences = append(fences, time.Duration(task.FenceSeconds*float64(time.Second)))
		}
	}
	tr.verify(f.Nodes[1])
	b.ReportMetric(0, "ns/op")
	for name, times := range map[string][]time.Duration{"fence": fences, "write": waits} {
		slices.Sort(times)
		b.ReportMetric(inMillis(times[len(times)/2]), name+"-p50-ms")
		b.ReportMetric(inMillis(times[(len(times)*99-1)/100]), name+"-p99-ms")
	}
}

func inMillis(d time.Duration) float64 { return d.Seconds() * 1000 }
