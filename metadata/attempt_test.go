package metadata

import (
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/partition"
)

func TestAnAttemptEndsExactlyOnce(t *testing.T) {
	abort := func(f *fixture, c *Commit) { f.do(Command{Abort: &Abort{Attempt: c.Attempt, Failure: "gave up"}}) }
	for name, c := range map[string]struct {
		end     func(*fixture, *Commit)
		commits int64
	}{
		"committed":  {func(f *fixture, c *Commit) { f.do(Command{Commit: c}) }, 1},
		"aborted":    {abort, 0},
		"new leader": {func(f *fixture, _ *Commit) { f.do(Command{Lead: &Lead{Group: f.a, Node: "b", Term: 2}}) }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.build(5, "a")
			commit, segment := f.merging("a")
			bystander, _ := f.begin(Merge, "p")
			before := f.LastEvent
			c.end(f, commit)

			f.refused(ErrConflict, "already ended", Command{Commit: commit})
			if f.Attempt(bystander.Attempt) == nil {
				t.Error("another service's attempt ended too")
			}
			abort(f, commit)
			events := slices.Collect(f.EventsAfter(before))
			expect(t, "the number of events", len(events), 1)
			expect(t, "whether it committed", events[0].Failure == "", c.commits == 1)
			expect(t, "the count of merges", f.Actions[Merge], c.commits)
			expect(t, "the claim", f.at("a").Claim, 0)
			expect(t, "whether the output is in use", f.Segment(segment).Retired == 0, c.commits == 1)
		})
	}
}

func TestARepeatedLeadAbortsNothing(t *testing.T) {
	f := newFixture(t)
	commit, _ := f.building(5, "a")
	f.do(Command{Lead: &Lead{Group: f.a, Node: "a", Term: term}})
	f.do(Command{Commit: commit})
}

func TestBuildsAndMergesDoNotStarveEachOther(t *testing.T) {
	f := newFixture(t)
	f.build(5, "a")
	f.build(6, "a")
	merge, merged := f.merging("a")
	during := f.build(7, "a")
	pending, after := f.building(8, "a")
	f.do(Command{Commit: merge})
	f.do(Command{Commit: pending})

	var order []partition.SegmentID
	for slice := range f.at("a").View.Slices {
		order = append(order, slice.Segment)
	}
	if want := []partition.SegmentID{after, during, merged}; !slices.Equal(order, want) {
		t.Errorf("the view is %v, want %v", order, want)
	}
	expect(t, "the epoch", f.at("a").Epoch, 1)
	expect(t, "the floor", f.at("a").Floor, 8)
}

func TestSplitJoinAndMoveRewriteNothing(t *testing.T) {
	f := newFixture(t)
	segment, parent := f.build(5, "g"), f.at("g")
	split := f.splitting("k")
	split.Split.Pieces[1].Destination = f.b
	f.do(Command{Commit: split})
	expect(t, "the parent", f.Partition(parent.ID), nil)
	expect(t, "the left boundary", f.at("g").Boundary, parent.Boundary)
	expect(t, "the new boundary", f.at("k").Boundary, Boundary{Cause: BySize, Drawn: f.now})
	expect(t, "the destination", f.at("k").Destination, f.b)
	expect(t, "a piece's floor", f.at("k").Floor, 5)
	expect(t, "the references", f.Segment(segment).Refs, 2)

	join, _ := f.begin(Join, "g", "k")
	f.do(Command{Commit: join})
	if joined := f.at("k"); !joined.View.Equal(parent.View) || joined.Range != parent.Range || joined.Epoch != 3 || joined.Destination != 0 {
		t.Errorf("the join made %+v of %+v", joined, parent)
	}

	move, delta := f.begin(Move, "g")
	move.Move = &Moved{From: 5, Layer: layerOf(delta, parent.Range, 100), Fenced: time.Millisecond}
	revision := f.do(Command{Commit: move}).Revision
	if moved := f.at("g"); moved.Owner != f.b || moved.Grant != revision || moved.Floor != 0 || moved.Epoch != 4 || len(moved.View) != 2 {
		t.Errorf("the move made %+v", moved)
	}
	expect(t, "what a owns", len(slices.Collect(f.Owned(f.a))), 1)
	expect(t, "what b owns", len(slices.Collect(f.Owned(f.b))), 2)
	expect(t, "the bytes in use", f.Segment(segment).Used, 100)
}

func TestASegmentOutlivesAllThatNeedIt(t *testing.T) {
	f := newFixture(t)
	packed := f.build(5, "a", "g")
	merge := func(row string) {
		commit, _ := f.merging(row)
		f.do(Command{Commit: commit})
	}
	merge("a")
	expect(t, "the bytes in use", f.Segment(packed).Used, 50)

	held := ReservationID(f.do(Command{Reserve: &Reserve{Holder: "b", Rows: partition.Row(tableID, "h"), Lease: time.Minute}}).ID)
	merge("g")
	f.now = f.now.Add(50 * time.Second)
	f.do(Command{Renew: &Renew{Reservations: []ReservationID{held, held, 999}, Lease: time.Minute}})
	f.now = f.now.Add(50 * time.Second)
	expect(t, "whether expiry is due", new(Expire).Due(f.State, f.now), false)
	f.do(Command{Expire: &Expire{}})
	expect(t, "its retirement while reserved", f.Segment(packed).Retired, 0)

	f.now = f.now.Add(time.Minute)
	expect(t, "whether expiry is due", new(Expire).Due(f.State, f.now), true)
	revision := f.do(Command{Expire: &Expire{}}).Revision
	expect(t, "its retirement", f.Segment(packed).Retired, revision)

	revival, _ := f.building(9, "a")
	revival.Build[0].Layer[0].Segment = packed
	f.refused(ErrConflict, "retired", Command{Commit: revival})
	ids := []partition.SegmentID{packed}
	for _, command := range []Command{{Condemn: &Condemn{ids}}, {Condemn: &Condemn{ids}}, {Forget: &Forget{ids}}, {Forget: &Forget{ids}}} {
		f.do(command)
	}
	expect(t, "its record", f.Segment(packed), nil)
	expect(t, "the retired segments", len(slices.Collect(f.RetiredSegments)), 0)
}

func TestSegmentsRememberWhatWroteThem(t *testing.T) {
	f := newFixture(t)
	built := f.build(5, "a")
	commit, merged := f.merging("a")
	began := f.now
	f.do(Command{Commit: commit})
	expect(t, "whether a build merged", f.Segment(built).Merged, false)
	expect(t, "whether a merge merged", f.Segment(merged).Merged, true)
	expect(t, "the time of writing", f.Segment(merged).Written, began.UnixMicro())
}

func TestOnlyChangesThatFreeDataMarkATablePruned(t *testing.T) {
	f := newFixture(t)
	rule := func(versions int) *GCRule { return &GCRule{Union: []GCRule{{MaxVersions: versions}}} }
	for _, step := range []struct {
		name     string
		families []Family
		pruned   bool
	}{
		{"family added", []Family{{ID: 1, Name: "f"}, {Name: "g", GC: rule(1)}}, false},
		{"nothing changed", []Family{{ID: 1, Name: "f"}, {ID: 2, Name: "g", GC: rule(1)}}, false},
		{"rule changed", []Family{{ID: 1, Name: "f"}, {ID: 2, Name: "g", GC: rule(2)}}, true},
		{"rule removed", []Family{{ID: 1, Name: "f"}, {ID: 2, Name: "g"}}, false},
		{"family dropped", []Family{{ID: 2, Name: "g"}}, true},
	} {
		table := *f.Table(tableID)
		want := table.Pruned
		table.Families, table.Pruned = step.families, 0
		if f.do(Command{UpdateTable: &UpdateTable{Table: table}}); step.pruned {
			want = f.now.UnixMicro()
		}
		expect(t, step.name+": Pruned", f.Table(tableID).Pruned, want)
	}
}

func TestOnlyRecentEventsAreKept(t *testing.T) {
	f := newFixture(t)
	for range keptEvents + 10 {
		begin := f.beginning(Build, "a")
		begin.Segments = 0
		f.do(Command{Commit: &Commit{Attempt: AttemptID(f.do(Command{Begin: begin}).ID)}})
	}
	events := slices.Collect(f.EventsAfter(0))
	expect(t, "the number of events", len(events), keptEvents)
	expect(t, "the first", events[0].Number, 11)
}
