package eventualread

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// index is the metadata index without raft.
type index struct {
	mu       sync.Mutex
	state    *metadata.State
	cutOff   atomic.Bool
	reserved atomic.Int64
}

func (i *index) State() *metadata.State {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.state.Snapshot()
}

func (i *index) Sync(context.Context) error {
	if i.cutOff.Load() {
		return errors.New("cut off")
	}
	return nil
}

func (i *index) Propose(ctx context.Context, command metadata.Command) (metadata.Result, error) {
	if err := i.Sync(ctx); err != nil {
		return metadata.Result{}, err
	}
	if command.Reserve != nil {
		i.reserved.Add(1)
	}
	return i.apply(command, time.Now())
}

func (i *index) apply(command metadata.Command, now time.Time) (metadata.Result, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.state.Apply(command, now)
}

// gated holds up the opening of segments for as long as its lock is held.
type gated struct {
	*segment.Library
	gate    sync.RWMutex
	arrived atomic.Int64
}

func (g *gated) Iterate(ctx context.Context, id partition.SegmentID, rows partition.Range) (cell.Iterator, error) {
	g.arrived.Add(1)
	g.gate.RLock()
	defer g.gate.RUnlock()
	return g.Library.Iterate(ctx, id, rows)
}

type fixture struct {
	*Server
	t        *testing.T
	index    *index
	segments *gated
	service  metadata.ServiceID
	table    *metadata.Table
}

func start(t *testing.T, config Config) *fixture {
	store, err := objectstore.Open(t.Context(), t.TempDir(), objectstore.Options{})
	testutil.Must(t, err)
	f := &fixture{t: t, index: &index{state: metadata.NewState()}, segments: &gated{Library: segment.NewLibrary(store, segment.Options{})}}
	f.must(metadata.Command{Found: &metadata.Found{
		Federation: metadata.Federation{ID: "f", Replicas: 1}, Founder: metadata.Node{ID: "n", Name: "n", Roles: []metadata.Role{metadata.RoleData}},
	}})
	f.service = metadata.ServiceID(f.must(metadata.Command{OpenService: &metadata.OpenService{Home: "n"}}).ID)
	f.must(metadata.Command{Lead: &metadata.Lead{Group: f.service, Node: "n", Term: 1}})
	f.must(metadata.Command{CreateTable: &metadata.CreateTable{
		Table: metadata.Table{Name: "t", Families: []metadata.Family{{Name: "f"}}}, Owners: []metadata.ServiceID{f.service},
	}})
	f.table = f.index.State().TableNamed("t")

	config.Node, config.Index, config.Segments, config.Logger = "n", f.index, f.segments, slog.New(slog.DiscardHandler)
	config.Runner = partitionscan.NewRunner(partitionscan.Config{ChunkBytes: 1})
	f.Server = New(config)
	var running sync.WaitGroup
	running.Go(func() { f.Run(t.Context()) })
	t.Cleanup(func() {
		running.Wait()
		if held := f.reservationIDs(); len(held) > 0 && !f.index.cutOff.Load() {
			t.Errorf("the server stopped without giving up %v", held)
		}
		testutil.Must(t, errors.Join(append(f.index.State().Audit(), f.segments.Close(), store.Close())...))
	})
	return f
}

func (f *fixture) must(command metadata.Command) metadata.Result {
	f.t.Helper()
	result, err := f.index.apply(command, time.Now())
	testutil.Must(f.t, err)
	return result
}

// build adds a segment that holds rows to the table's view.
func (f *fixture) build(rows ...string) partition.SegmentID {
	f.t.Helper()
	begun := f.must(metadata.Command{Begin: &metadata.Begin{Action: metadata.Build, Service: f.service, Term: 1, Segments: 1}})
	writer := f.segments.Create(f.t.Context(), begun.Segments[0])
	var entry cell.Entry
	for _, row := range rows {
		testutil.Must(f.t, entry.Parse(cell.AppendTimestamp(cell.AppendColumn(cell.AppendRow(nil, f.table.ID, row), 1, nil), 0), []byte("v")))
		testutil.Must(f.t, writer.Add(&entry))
	}
	layers, size, err := writer.Finish()
	testutil.Must(f.t, err)
	p := f.index.State().Locate(f.table.ID, "")
	f.must(metadata.Command{Commit: &metadata.Commit{
		Attempt: metadata.AttemptID(begun.ID), Written: map[partition.SegmentID]int64{begun.Segments[0]: size},
		Build: []metadata.Built{{Partition: p.Ref(), From: p.Floor, Through: p.Floor + 1, Layer: layers[0]}},
	}})
	return begun.Segments[0]
}

type outcome struct {
	rows  int64
	fresh time.Time
}

// scan reads the table, and calls during, if it is not nil, from inside the first send.
func (f *fixture) scan(busyTimeout time.Duration, during func()) (outcome, error) {
	request, err := partitionscan.NewRequest(f.table, &pb.ReadRowsRequest{})
	if err != nil {
		return outcome{}, err
	}
	var got outcome
	err = f.Scan(f.t.Context(), &request, busyTimeout, partitionscan.SinkFunc(func(batch *partitionscan.Batch) error {
		got.rows, got.fresh = got.rows+batch.Stats.RowsReturned, batch.Fresh
		if once := during; once != nil {
			during = nil
			once()
		}
		return nil
	}))
	return got, err
}

func (f *fixture) expectRows(want int64, during func()) outcome {
	f.t.Helper()
	got, err := f.scan(0, during)
	if err != nil || got.rows != want {
		f.t.Fatalf("got %d rows and %v, want %d", got.rows, err, want)
	}
	return got
}

func (f *fixture) reservationIDs() []metadata.ReservationID {
	var ids []metadata.ReservationID
	for held := range f.index.State().Reservations {
		ids = append(ids, held.ID)
	}
	return ids
}

func (f *fixture) awaitReservations(want ...metadata.ReservationID) {
	f.t.Helper()
	testutil.Eventually(f.t, time.Minute, func() error {
		if got := f.reservationIDs(); !slices.Equal(got, want) {
			return fmt.Errorf("the reservations are %v, want %v", got, want)
		}
		return nil
	})
}

func TestScansShareAReservationUntilTheViewChanges(t *testing.T) {
	f := start(t, Config{Lease: 60 * time.Millisecond, Unused: time.Hour})
	f.build("a", "b")
	first := f.expectRows(2, nil)
	later := first.fresh.Add(time.Second)
	f.must(metadata.Command{MarkFlushed: &metadata.MarkFlushed{Service: f.service, Through: later}})
	if second := f.expectRows(2, nil); f.index.reserved.Load() != 1 || !second.fresh.Equal(later) {
		t.Errorf("two scans made %d reservations, and the second is fresh as of %v, want %v", f.index.reserved.Load(), second.fresh, later)
	}

	var both []metadata.ReservationID
	f.expectRows(2, func() {
		f.build("c")
		f.expectRows(3, nil)
		both = f.reservationIDs()
	})
	if len(both) != 2 {
		t.Fatalf("two snapshots of the partition were held by %v", both)
	}
	f.awaitReservations(both[1])
}

func TestALeaseIsRenewedWhileUsedAndGivenUpAfter(t *testing.T) {
	f := start(t, Config{Lease: 60 * time.Millisecond, Unused: time.Millisecond})
	f.build("a", "b")
	f.expectRows(2, func() {
		id := f.reservationIDs()[0]
		granted := f.index.State().Reservation(id).Expires
		testutil.Eventually(t, time.Minute, func() error {
			if f.index.State().Reservation(id).Expires.Before(granted.Add(60 * time.Millisecond)) {
				return errors.New("the lease has not been renewed")
			}
			return nil
		})
	})
	f.awaitReservations()
}

func TestAMissingSegmentIsDamageOnlyWhileTheLeaseStands(t *testing.T) {
	f := start(t, Config{Lease: time.Hour})
	id := f.build("a")
	testutil.Must(t, f.segments.Delete(t.Context(), id))
	if _, err := f.scan(0, nil); !errors.Is(err, segment.ErrMissing) {
		t.Errorf("got %v, want %v", err, segment.ErrMissing)
	}

	failed := f.holdSlot()
	_, err := f.index.apply(metadata.Command{Expire: &metadata.Expire{}}, time.Now().Add(2*time.Hour))
	testutil.Must(t, err)
	f.segments.gate.Unlock()
	if err := <-failed; status.Code(err) != codes.Unavailable {
		t.Errorf("got %v, want UNAVAILABLE", err)
	}
}

// holdSlot starts a scan that keeps reading until the gate is unlocked.
func (f *fixture) holdSlot() <-chan error {
	f.segments.gate.Lock()
	before, done := f.segments.arrived.Load(), make(chan error, 1)
	go func() {
		_, err := f.scan(0, nil)
		done <- err
	}()
	testutil.Eventually(f.t, time.Minute, func() error {
		if f.segments.arrived.Load() == before {
			return errors.New("the scan has not started")
		}
		return nil
	})
	return done
}

func TestAScanStartsInTimeOrIsRefusedAsBusy(t *testing.T) {
	f := start(t, Config{Slots: 1})
	f.build("a", "b")
	first, patient := f.holdSlot(), make(chan error, 1)
	go func() {
		_, err := f.scan(time.Minute, nil)
		patient <- err
	}()
	if got, err := f.scan(5*time.Millisecond, nil); !errors.Is(err, partitionscan.ErrBusy) || got.rows > 0 {
		t.Errorf("got %d rows and %v, want %v", got.rows, err, partitionscan.ErrBusy)
	}
	f.segments.gate.Unlock()
	testutil.Must(t, errors.Join(<-first, <-patient))

	// A scan that is waiting for its reader does not keep the only slot.
	f.expectRows(2, func() { f.expectRows(2, nil) })
}

func TestAServerThatIsCutOffStopsServingItsCachedView(t *testing.T) {
	f := start(t, Config{})
	f.build("a")
	f.expectRows(1, nil)
	f.index.cutOff.Store(true)
	f.reservations.mu.Lock()
	f.reservations.synced = f.reservations.synced.Add(-maxLag)
	f.reservations.mu.Unlock()
	if _, err := f.scan(0, nil); status.Code(err) != codes.Unavailable {
		t.Errorf("got %v, want UNAVAILABLE", err)
	}
}
