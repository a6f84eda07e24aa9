package overflow

import (
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// drawnBy is a partition at "m" whose start was drawn some time ago, and which has held loaded bytes.
func drawnBy(cause metadata.Cause, age time.Duration, bytes, loaded int64) shape {
	s := sized("m", 1, bytes).edited(func(p *metadata.Partition) {
		p.Boundary, p.Loaded = metadata.Boundary{Cause: cause, Drawn: benchStart.Add(-age)}, loaded
	})
	if bytes == 0 {
		s.layers = nil
	}
	return s
}

func TestPlanJoins(t *testing.T) {
	small, remote := sized("", 1, mib), sized("m", 2, mib)
	idle := func(b *bench) { b.advise("", 0); b.Advice.Idle = true }
	checkPlans(t, []planCase{
		{"small together", table(sized("", 1, 20*mib), sized("m", 1, 30*mib)), nil, "join ^ m"},
		{"too large together", table(sized("", 1, 20*mib), sized("m", 1, 31*mib)), nil, ""},
		{"in pairs", many(5, small), nil, "join ^ a01; join a02 a03"},
		{"busy", table(small.reading(100), sized("m", 1, mib)), nil, ""},
		{"busy, but little of the node's load", table(small.reading(100), sized("m", 1, mib)), func(b *bench) { b.advise("", 10_000) }, "join ^ m"},
		{"busy only with the deletes that emptied them", table(small.reading(5000), drawnBy(metadata.BySize, 0, mib, 60*mib)), idle, "join ^ m"},
		{"the sibling is claimed", table(small, sized("m", 1, mib)), func(b *bench) {
			b.begin(Task{Action: metadata.Merge, Partitions: []*metadata.Partition{b.at("m")}})
		}, ""},

		{"a fresh scatter", table(small, drawnBy(metadata.ByScatter, time.Hour, mib, mib)), idle, ""},
		{"a scatter whose rows were deleted", table(small, drawnBy(metadata.ByScatter, time.Second, mib, 10*mib)), nil, "join ^ m"},
		{"but not into something to scatter again", table(sized("", 1, 20*mib), drawnBy(metadata.ByScatter, time.Second, mib, 10*mib)), nil, ""},
		{"a pre-split that waits for its load", table(sized("", 1), drawnBy(metadata.ByRequest, 23*time.Hour, 0, 0)), idle, ""},
		{"one that has had a trial row", table(sized("", 1), drawnBy(metadata.ByRequest, time.Hour, 0, 100)), idle, ""},
		{"one that has waited a day", table(sized("", 1), drawnBy(metadata.ByRequest, 25*time.Hour, 0, 0)), nil, "join ^ m"},
		{"a fresh tail", table(sized("", 1, 75*mib), drawnBy(metadata.ByTail, 0, 0, 0)), idle, ""},
		{"a tail that got one tombstone, as the deletes end", table(small.reading(5000), drawnBy(metadata.ByTail, 0, 0, 7)), idle, "join ^ m"},
		{"a fresh split by load", table(small, drawnBy(metadata.ByLoad, time.Minute, mib, mib)), idle, ""},
		{"an old one, in a pause of its load", table(small.reading(100), drawnBy(metadata.ByLoad, time.Hour, mib, 10*mib)), idle, ""},
		{"an old one whose load has gone", table(small, drawnBy(metadata.ByLoad, time.Hour, mib, mib)), nil, "join ^ m"},

		{"the left one moves", table(small, remote), nil, "move ^ n2"},
		{"the right one stays", table(sized("", 2, mib), sized("m", 1, mib)), nil, ""},
		{"a warm one stays", table(small.reading(10), remote), nil, ""},
		{"not to a silent node", table(small, remote), avoiding(2), ""},
		{"not while paused", table(small, remote), paused, ""},
		{"not after a sibling that is moving", table(small, remote), func(b *bench) {
			b.begin(Task{Action: metadata.Move, Partitions: []*metadata.Partition{b.at("m")}, Target: b.services[2]})
		}, ""},
	})
}

// All owners plan from the same index at the same instant, which is the worst case for a race.
func TestNeighboursJoinWithoutRacing(t *testing.T) {
	random := testutil.Rand(t)
	const partitions = 48
	shapes := many(partitions, sized("", 1, 10*kib))[:partitions]
	for i := range shapes {
		shapes[i].node = 1 + random.IntN(4)
	}
	b := newBench(t, 4, shapes...)
	b.Now = b.Now.Add(time.Duration(random.IntN(60)) * time.Second)
	for round := 0; b.at("").Range.End != ""; round++ {
		if round == 100 {
			t.Fatalf("after %d rounds, %v", round, b.Index.Actions)
		}
		var tasks []Task
		for _, b.Service = range b.services {
			tasks = append(tasks, b.plan()...)
		}
		for _, task := range tasks {
			sibling := b.at(task.Partitions[0].Range.End)
			leaves := func(other Task) bool { return other.Action == metadata.Move && other.Partitions[0] == sibling }
			if task.Action == metadata.Move && slices.ContainsFunc(tasks, leaves) {
				t.Fatalf("%v moves after a sibling that is moving on: %s", task.Partitions[0].Range, b.describe(tasks))
			}
		}
		for _, task := range tasks {
			output := task.Layers.Stats()
			if task.Action == metadata.Join {
				output = partition.Stats{}
			}
			b.commit(task, output)
		}
		later(300 * time.Millisecond)(b)
	}
	if moves := b.Index.Actions[metadata.Move]; moves >= 2*partitions {
		t.Errorf("joining %d partitions took %d moves", partitions, moves)
	}
}
