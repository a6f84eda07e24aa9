package collector

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

var errDown = errors.New("down")

// world is an index, a store and one node, with a segment in flight and another that has retired.
type world struct {
	Collector
	t     *testing.T
	state *metadata.State
	files []partition.SegmentID
	now   time.Time

	inFlight, retired partition.SegmentID
	// node is the copy of the index that the node answers from, or nil if it is silent.
	node  *metadata.State
	stuck partition.SegmentID
}

func (w *world) State() *metadata.State { return w.state.Snapshot() }

func (w *world) Propose(_ context.Context, command metadata.Command) (metadata.Result, error) {
	return w.state.Apply(command, w.now)
}

func (w *world) List(context.Context) ([]partition.SegmentID, error) {
	return slices.Clone(w.files), nil
}

func (w *world) Delete(_ context.Context, id partition.SegmentID) error {
	if record := w.state.Segment(id); record != nil && !record.Condemned {
		w.t.Errorf("segment %d is deleted before it is condemned", id)
	}
	if id == w.stuck {
		return errDown
	}
	w.files = slices.DeleteFunc(w.files, func(file partition.SegmentID) bool { return file == id })
	return nil
}

func newWorld(t *testing.T) (w *world, beforeRetirement *metadata.State) {
	w = &world{t: t, state: metadata.NewState(), now: time.Unix(1e9, 0)}
	w.Collector = Collector{Index: w, Store: w, Logger: slog.New(slog.DiscardHandler)}
	w.Ask = func(ctx context.Context, _ metadata.NodeID) (*wire.PinnedResponse, error) {
		if w.node == nil {
			return nil, errDown
		}
		return NewPins(func() *metadata.State { return w.node }).Pinned(ctx, nil)
	}
	do := func(command metadata.Command) metadata.Result {
		result, err := w.Propose(t.Context(), command)
		testutil.Must(t, err)
		return result
	}
	founder := metadata.Node{ID: "a", Name: "a", Roles: []metadata.Role{metadata.RoleData}}
	do(metadata.Command{Found: &metadata.Found{Federation: metadata.Federation{ID: "f", Replicas: 1}, Founder: founder}})
	service := metadata.ServiceID(do(metadata.Command{OpenService: &metadata.OpenService{Home: "a"}}).ID)
	begin := metadata.Command{Begin: &metadata.Begin{Action: metadata.Build, Service: service, Segments: 1}}
	open, aborted := do(begin), do(begin)
	beforeRetirement = w.State()
	do(metadata.Command{Abort: &metadata.Abort{Attempt: metadata.AttemptID(aborted.ID), Failure: "test"}})
	w.inFlight, w.retired, w.node = open.Segments[0], aborted.Segments[0], w.State()
	w.files = []partition.SegmentID{w.inFlight, w.retired}
	return w, beforeRetirement
}

func (w *world) expectAfterCollecting(files ...partition.SegmentID) {
	w.t.Helper()
	testutil.Must(w.t, w.collect(w.t.Context(), w.now))
	if !slices.Equal(w.files, files) {
		w.t.Fatalf("the store has %v, want %v", w.files, files)
	}
}

func TestLaggingNodeHoldsCollectionBack(t *testing.T) {
	w, lagging := newWorld(t)
	w.node = lagging
	w.now = w.now.Add(2 * pinLease)
	w.expectAfterCollecting(w.inFlight, w.retired)
	w.node = w.State()
	w.expectAfterCollecting(w.inFlight)
	if w.state.Segment(w.retired) != nil {
		t.Fatal("the record outlived the file")
	}
}

func TestSilentNodeHoldsCollectionBackForItsLease(t *testing.T) {
	w, _ := newWorld(t)
	w.node = nil
	w.expectAfterCollecting(w.inFlight, w.retired)
	w.now = w.now.Add(pinLease - time.Second)
	w.expectAfterCollecting(w.inFlight, w.retired)
	w.now = w.now.Add(time.Second)
	w.expectAfterCollecting(w.inFlight)
}

func TestFailedDeletionIsRepeatedAndKeepsNoOther(t *testing.T) {
	w, _ := newWorld(t)
	w.stuck = w.inFlight
	_, err := w.Propose(t.Context(), metadata.Command{Abort: &metadata.Abort{Attempt: w.state.Segment(w.stuck).Writer, Failure: "test"}})
	testutil.Must(t, err)
	w.node = w.State()
	if err := w.collect(t.Context(), w.now); !errors.Is(err, errDown) || w.state.Segment(w.stuck) == nil || len(w.files) != 1 {
		t.Fatalf("got %v, with the files %v", err, w.files)
	}
	w.stuck = 0
	w.expectAfterCollecting()
}

func TestSweepDeletesLateUploadsAndNothingNewer(t *testing.T) {
	w, _ := newWorld(t)
	w.expectAfterCollecting(w.inFlight)
	unheardOf := partition.SegmentID(w.state.LastID + 1)
	w.files = append(w.files, w.retired, unheardOf)
	testutil.Must(t, w.sweep(t.Context()))
	w.expectAfterCollecting(w.inFlight, unheardOf)
}

func TestSweepDeletesNothingFromAStoreThatFailsItsAudit(t *testing.T) {
	w, _ := newWorld(t)
	w.expectAfterCollecting(w.inFlight)
	w.Audit = func(context.Context) error { return errDown }
	// With nothing to delete, an audit would only cost a second listing.
	testutil.Must(t, w.sweep(t.Context()))
	w.files = append(w.files, w.retired)
	if err := w.sweep(t.Context()); !errors.Is(err, errDown) {
		t.Fatalf("the sweep returned %v", err)
	}
	w.expectAfterCollecting(w.inFlight, w.retired)
}
