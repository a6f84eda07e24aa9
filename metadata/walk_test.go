package metadata

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// walker makes random commands. It works out each commit when the attempt begins and sends it some
// steps later, so that many lose their race.
type walker struct {
	*fixture
	random  *rand.Rand
	pending []*Commit
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (w *walker) row() string {
	return string([]byte{pick(w.random, []byte("\x00agkpz\xff")), pick(w.random, []byte("\x00abc\xff"))})
}

func (w *walker) next() Command {
	table := pick(w.random, slices.Collect(w.Tables("")))
	p := w.Locate(table.ID, w.row())
	retired := slices.Collect(w.RetiredSegments)
	switch roll := w.random.IntN(100); {
	case roll < 40 && len(w.pending) > 0:
		at := w.random.IntN(len(w.pending))
		commit := w.pending[at]
		if roll < 12 {
			w.pending = slices.Delete(w.pending, at, at+1)
			return Command{Abort: &Abort{Attempt: commit.Attempt, Failure: "gave up"}}
		}
		return Command{Commit: commit}
	case roll < 78:
		return Command{Begin: w.attemptOn(p)}
	case roll < 80:
		return Command{Lead: &Lead{Group: p.Owner, Node: "a", Term: w.Service(p.Owner).Group.Term + 1}}
	case roll < 83:
		return Command{Reserve: &Reserve{Holder: "b", Rows: p.Range, Reversed: roll%2 == 0, Lease: 30 * time.Second}}
	case roll < 85:
		return Command{Expire: &Expire{}}
	case roll < 86 && table.ID != tableID:
		return Command{DeleteTable: &DeleteTable{Name: table.Name}}
	case roll < 87 || len(retired) == 0:
		return Command{CreateTable: &CreateTable{Table: Table{Name: fmt.Sprint("t", roll%2)}, Splits: []string{w.row()}, Owners: []ServiceID{w.b, w.a}}}
	case roll < 93:
		return Command{Condemn: &Condemn{Segments: []partition.SegmentID{pick(w.random, retired).ID, retired[0].ID}}}
	default:
		return Command{Forget: &Forget{Segments: []partition.SegmentID{retired[0].ID}}}
	}
}

func (w *walker) attemptOn(p *Partition) *Begin {
	action := pick(w.random, []Action{Build, Build, Merge, Split, TailSplit, ScatterSplit, Join, Join, Join, Move, DropRange})
	begin := &Begin{Action: action, Service: p.Owner, Term: w.Service(p.Owner).Group.Term, Segments: 1, Claims: []Ref{p.Ref()}}
	switch action {
	case Build:
		begin.Claims = nil
	case Join:
		begin.Claims = append(begin.Claims, w.Locate(p.Range.Table, p.Range.End).Ref())
	case Move:
		begin.Target = w.a + w.b - p.Owner
	}
	return begin
}

func (w *walker) outcome(attempt *Attempt) *Commit {
	segment := attempt.Segments[0]
	commit := &Commit{Attempt: attempt.ID, Written: map[partition.SegmentID]int64{segment: 4096}}
	if attempt.Action == Build {
		for p := range w.Owned(attempt.Service) {
			built := Built{Partition: p.Ref(), From: p.Floor, Through: uint64(w.Revision)}
			if w.random.IntN(3) == 0 {
				built.Layer = layerOf(segment, p.Range, 128)
			}
			commit.Build = append(commit.Build, built)
		}
		return commit
	}
	switch p := w.Partition(attempt.Claims[0].ID); attempt.Action {
	case Merge:
		commit.Merge = &Merged{Inputs: p.View[w.random.IntN(len(p.View)/2+1):], Output: layerOf(segment, p.Range, 4096)}
	case Move:
		commit.Move = &Moved{From: p.Floor, Layer: layerOf(segment, p.Range, 4096)}
	case DropRange:
		rows := partition.Row(p.Range.Table, w.row())
		commit.Drop = &Dropped{Base: p.View, Rows: rows, Kept: p.View.Clip(half, p.Range.Subtract(rows)...)}
	case Split, TailSplit, ScatterSplit:
		commit.Split = divided(p, p.Range.Start+w.row())
	}
	return commit
}

func throughCodec[T any](t *testing.T, record T) T {
	decoded, err := codec.Unmarshal[T](codec.Marshal(record))
	testutil.Must(t, err)
	return decoded
}

// step applies a random command, and returns its change unless it was refused.
func (w *walker) step(t *testing.T) *Change {
	w.now = w.now.Add(time.Second)
	command := w.next()
	change, result, err := w.Decide(throughCodec(t, command), w.now)
	if refusal := new(Refusal); err != nil {
		if !errors.As(err, &refusal) {
			t.Fatalf("%v is not a refusal", err)
		}
		return nil
	}
	w.Install(change)
	testutil.Must(t, errors.Join(w.Audit()...))
	if command.Begin != nil {
		w.pending = append(w.pending, w.outcome(w.Attempt(AttemptID(result.ID))))
	}
	w.pending = slices.DeleteFunc(w.pending, func(c *Commit) bool { return w.Attempt(c.Attempt) == nil && w.random.IntN(2) == 0 })
	return change
}

func TestRandomWalk(t *testing.T) {
	w := &walker{fixture: newFixture(t), random: testutil.Rand(t)}
	restore := func() *State {
		restored := NewState()
		for page := range w.Pages {
			restored.Install(throughCodec(t, page))
		}
		return restored
	}
	mirror := restore()
	snapshots := map[*State][]byte{}
	ended := map[AttemptID]bool{}
	actions := []Action{Build, Merge, Split, TailSplit, ScatterSplit, Join, Move, DropRange}
	untried := func(action Action) bool { return w.Actions[action] == 0 }
	for step := 0; step < 3000 || (slices.ContainsFunc(actions, untried) && step < 30_000); step++ {
		if change := w.step(t); change != nil {
			mirror.Install(throughCodec(t, change))
			for _, event := range change.Events.Put {
				expect(t, "whether the attempt had ended before", ended[event.Attempt.ID], false)
				ended[event.Attempt.ID] = true
			}
		}
		if step%200 == 199 {
			want := dump(w.State)
			if !bytes.Equal(dump(mirror), want) || !bytes.Equal(dump(restore()), want) {
				t.Fatalf("after %d steps, the mirror or the restored index differs from the source", step)
			}
			snapshots[w.Snapshot()] = want
			var held Holdings
			for p := range w.Owned(w.a) {
				held = Holdings{held.Partitions + 1, held.Bytes + p.View.Stats().Bytes}
			}
			expect(t, "the holdings", w.Holdings(w.a), held)
		}
	}
	if slices.ContainsFunc(actions, untried) {
		t.Errorf("the walk committed only %v", w.Actions)
	}
	for snapshot, want := range snapshots {
		if !bytes.Equal(dump(snapshot), want) {
			t.Errorf("the snapshot of revision %d has changed", snapshot.Revision)
		}
	}
}
