package recovery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// world is a keeper, an index with one table, and a store that can be made to fail.
type world struct {
	objectstore.Store
	t       *testing.T
	keeper  *Keeper
	state   *metadata.State
	service metadata.ServiceID
	now     time.Time
	fault   error
}

func (w *world) State() *metadata.State   { return w.state.Snapshot() }
func (w *world) Changed() <-chan struct{} { return nil }

func (w *world) Create(ctx context.Context, name string) (objectstore.Upload, error) {
	if w.fault != nil {
		return nil, w.fault
	}
	return w.Store.Create(ctx, name)
}

func newWorld(t *testing.T) *world {
	store, err := objectstore.Open(t.Context(), t.TempDir(), objectstore.Options{})
	testutil.Must(t, err)
	testutil.Must(t, objectstore.Claim(t.Context(), store, "f"))
	w := &world{Store: store, t: t, state: metadata.NewState(), now: time.Unix(1e9, 0)}
	w.keeper = &Keeper{Index: w, Store: w, Logger: slog.New(slog.DiscardHandler)}
	founder := metadata.Node{ID: "a", Name: "a", Roles: []metadata.Role{metadata.RoleData}}
	w.do(metadata.Command{Found: &metadata.Found{Federation: metadata.Federation{ID: "f", Replicas: 1}, Founder: founder}})
	w.service = metadata.ServiceID(w.do(metadata.Command{OpenService: &metadata.OpenService{Home: "a"}}).ID)
	w.createTable()
	return w
}

func (w *world) do(command metadata.Command) metadata.Result {
	w.now = w.now.Add(time.Second)
	result, err := w.state.Apply(command, w.now)
	testutil.Must(w.t, err)
	return result
}

func (w *world) createTable() {
	w.do(metadata.Command{CreateTable: &metadata.CreateTable{Table: metadata.Table{Name: fmt.Sprint("t", w.state.LastTable)}, Owners: []metadata.ServiceID{w.service}}})
}

func (w *world) markFlushed() {
	w.do(metadata.Command{MarkFlushed: &metadata.MarkFlushed{Service: w.service, Through: w.now.Add(time.Second)}})
}

func (w *world) expect(when string, wantWrite bool) {
	w.t.Helper()
	wrote, err := w.keeper.keep(w.t.Context(), w.now)
	stored, listErr := w.List(w.t.Context(), snapshotPrefix)
	testutil.Must(w.t, errors.Join(err, listErr))
	if wrote != wantWrite || w.keeper.Horizon() != w.state.Revision || !slices.Equal(stored, names(w.keeper.saved.State)) {
		w.t.Fatalf("%s: wrote %t, with horizon %d of %d, and left %v", when, wrote, w.keeper.Horizon(), w.state.Revision, stored)
	}
}

func TestSnapshotsFollowChangesAndLeaveAnIdleStoreAlone(t *testing.T) {
	w := newWorld(t)
	w.expect("at first", true)
	w.markFlushed()
	w.expect("once the flush time passes the change", true)
	for range 5 {
		w.markFlushed()
		w.expect("while idle", false)
	}
	w.now = w.now.Add(idleInterval)
	w.expect("after a long while", true)
	w.createTable()
	w.expect("after a change", true)
}

func TestCollectionWaitsForASnapshotUnlessTheStoreIsFull(t *testing.T) {
	w := newWorld(t)
	w.expect("at first", true)
	held := w.state.Revision
	w.createTable()
	w.fault = objectstore.ErrUnavailable
	if _, err := w.keeper.keep(t.Context(), w.now); err == nil || w.keeper.Horizon() != held {
		t.Fatalf("the horizon is %d, not %d, after: %v", w.keeper.Horizon(), held, err)
	}
	w.fault = syscall.ENOSPC
	if _, err := w.keeper.keep(t.Context(), w.now); err == nil || w.keeper.Horizon() != w.state.Revision {
		t.Fatalf("a full store holds collection back: %v", err)
	}
	w.fault = nil
	w.expect("with room again", true)
}

func TestOldLeaderChangesNothingAfterATakeOver(t *testing.T) {
	w := newWorld(t)
	w.expect("at first", true)
	plan, err := Inspect(t.Context(), w.Store, Options{})
	testutil.Must(t, err)
	w.createTable()
	w.expect("after the inspection", true)
	file, err := plan.TakeOver(t.Context(), "g")
	testutil.Must(t, err)
	seed, err := Seed("seed", file, metadata.Node{ID: "b"}, "elsewhere")
	testutil.Must(t, err)
	if header := seed[0].Header; len(plan.Tables) != 2 || header.Federation.ID != "g" || header.LastID < w.state.LastID+idLeap {
		t.Errorf("recovered %v as %+v", plan.Tables, header)
	}
	w.createTable()
	_, err = w.keeper.keep(t.Context(), w.now)
	for _, err := range []error{err, w.keeper.Fence(nil).Delete(t.Context(), 1)} {
		if !errors.Is(err, objectstore.ErrWrongStore) {
			t.Errorf("the old leader got: %v", err)
		}
	}
}
