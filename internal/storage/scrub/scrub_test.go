package scrub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const segments = 12

type fixedIndex struct{ state *metadata.State }

func (i fixedIndex) State() *metadata.State     { return i.state }
func (i fixedIndex) Sync(context.Context) error { return nil }

// countingStore counts the opening of each object, and calls opened after each.
type countingStore struct {
	objectstore.Store
	opens  map[string]int
	opened func()
}

func (s *countingStore) OpenUncached(ctx context.Context, name string) (objectstore.Object, error) {
	s.opens[name]++
	s.opened()
	return s.Store.OpenUncached(ctx, name)
}

// stock returns a store of segments, and what makes a scrubber of it for one of the nodes.
func stock(t *testing.T, nodes ...metadata.NodeID) (*countingStore, func(metadata.NodeID) *Scrubber) {
	plain, err := objectstore.Open(t.Context(), t.TempDir(), objectstore.Options{})
	testutil.Must(t, err)
	store, change := &countingStore{plain, map[string]int{}, func() {}}, new(metadata.Change)
	for id := range partition.SegmentID(segments) {
		var entry cell.Entry
		writer := segment.NewLibrary(store, segment.Options{}).Create(t.Context(), id+1)
		testutil.Must(t, errors.Join(entry.Parse(cell.AppendRow(nil, 1, "row"), nil), writer.Add(&entry)))
		_, size, err := writer.Finish()
		testutil.Must(t, err)
		change.Segments.Put = append(change.Segments.Put, &metadata.Segment{ID: id + 1, Bytes: size, Refs: 1})
	}
	for _, id := range nodes {
		change.Nodes.Put = append(change.Nodes.Put, &metadata.Node{ID: id, Name: string(id), Standing: metadata.Active})
	}
	state, dir := metadata.NewState(), t.TempDir()
	state.Install(change)
	return store, func(node metadata.NodeID) *Scrubber {
		return New(Config{
			Node: node, Index: fixedIndex{state}, Alive: func(id metadata.NodeID) bool { return id != "down" }, Logger: slog.Default(),
			Segments: segment.NewLibrary(store, segment.Options{}), File: filepath.Join(dir, string(node)), Rate: 1 << 40,
		})
	}
}

func TestEachSegmentIsReadByOneLiveNode(t *testing.T) {
	store, start := stock(t, "a", "b", "down")
	start("a").pass(t.Context())
	first := len(store.opens)
	start("b").pass(t.Context())
	if first == 0 || first == segments || len(store.opens) != segments {
		t.Errorf("one node read %d segments, and both %d", first, len(store.opens))
	}
	for name, count := range store.opens {
		if count != 1 {
			t.Errorf("%s was read %d times", name, count)
		}
	}
}

func TestRestartsDoNotKeepThePassFromItsEnd(t *testing.T) {
	store, start := stock(t, "a")
	testutil.Must(t, os.Truncate(filepath.Join(store.Location(), segment.Name(segments)), 10))
	for range segments {
		scrubber, opens := start("a"), 0
		ctx, stop := context.WithCancel(t.Context())
		store.opened = func() {
			if opens++; opens == 3 {
				stop()
			}
		}
		scrubber.pass(ctx)
		scrubber.update(true, func(*progress) {})
		if stop(); scrubber.Figures().Passes > 0 {
			if found := fmt.Sprint(scrubber.Segments.Suspects().All()); !scrubber.Segments.Suspects().Has(segments) {
				t.Errorf("the pass found %s", found)
			}
			return
		}
	}
	t.Errorf("no pass ended; the reads were %v", store.opens)
}

// badSector fails every read of one segment, until it is mended.
type badSector struct {
	objectstore.Store
	name   string
	mended bool
}

func (s *badSector) OpenUncached(ctx context.Context, name string) (objectstore.Object, error) {
	if s.name = cmp.Or(s.name, name); name == s.name && !s.mended {
		return nil, syscall.EIO
	}
	return s.Store.OpenUncached(ctx, name)
}

func TestSegmentThatCannotBeReadIsReportedUntilItCan(t *testing.T) {
	store, start := stock(t, "a")
	disk, scrubber := &badSector{Store: store.Store}, start("a")
	store.Store, scrubber.Health = disk, health.NewBoard()
	scrubber.pass(t.Context())
	if problems := scrubber.Health.Problems(); len(problems) != 1 || len(store.opens) != segments || scrubber.Figures().Damaged != 0 {
		t.Fatalf("after %d segments were opened, the problems are %v and the figures %+v", len(store.opens), problems, scrubber.Figures())
	}
	disk.mended = true
	scrubber.pass(t.Context())
	if problems := scrubber.Health.Problems(); len(problems) != 0 {
		t.Fatalf("the problems are still %v", problems)
	}
}
