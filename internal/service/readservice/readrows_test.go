package readservice_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// A cell of bulky is half of the reader's window, and under oneCell it is a response of its own.
var bulky = strings.Repeat("v", 32<<10)

func oneCell(config *node.Config) { config.ScanChunkBytes = 40 << 10 }

// roomy keeps the planner from reshaping what a test lays out.
func roomy(config *node.Config) {
	config.Overflow.JournalSize, config.Overflow.PartitionSize = 32<<20, 256<<20
}

func TestOneCellResponsesWithAMoveBetweenEachTwo(t *testing.T) {
	f := start(t, 2, oneCell)
	want := grid(3, 6, bulky)
	f.write(want...)
	f.split(key(1))
	f.split(key(2))
	r := f.open(inParts(t.Context()), 0, &pb.ReadRowsRequest{})
	for i, next := range want {
		testutil.Must(t, r.next())
		if i == 0 {
			// The rest of the row must still be of the instant at which it began.
			f.write(grid(1, 7, "changed")...)
		}
		f.move(next.Row, (i+1)%2)
	}
	if err := r.next(); !errors.Is(err, io.EOF) || !slices.Equal(r.Cells, want) {
		t.Errorf("%d responses gave %d cells, and then %v", len(want), len(r.Cells), err)
	}
}

func TestAScanOutlivesItsOwner(t *testing.T) {
	// The first node takes in up to 4 MiB of each scan that it forwards.
	f := start(t, 3, roomy, func(config *node.Config) { config.ScanChunkBytes = 128 << 10 })
	f.move("", 2)
	want := grid(3, 95, bulky)
	f.write(want...)
	parts, whole := f.open(inParts(t.Context()), 0, &pb.ReadRowsRequest{}), f.open(t.Context(), 0, &pb.ReadRowsRequest{RowsLimit: 3})
	testutil.Must(t, errors.Join(parts.next(), whole.next()))
	testutil.Must(t, f.Nodes[2].Close())
	f.expect(parts, want...)
	f.expect(whole, want...)
	if parts.Resets == 0 || whole.Resets > 0 {
		t.Errorf("the reader of parts saw %d resets, and that of whole rows %d", parts.Resets, whole.Resets)
	}
}

func (f *fixture) awaitScan(through int, state partitionscan.State) (running admin.Scan) {
	f.t.Helper()
	conn := nodetest.Dial(f.t, f.Nodes[through].ListenAddress())
	testutil.Eventually(f.t, nodetest.Limit, func() error {
		scans, silent, err := admin.ListScans(f.t.Context(), conn)
		if err != nil || len(silent) > 0 || len(scans) != 1 || scans[0].State != string(state) {
			return errors.Join(err, fmt.Errorf("the scans are %+v, and %v are silent", scans, silent))
		}
		running = scans[0]
		return nil
	})
	return running
}

func TestAnIdleScanLetsGoAndThenCarriesOn(t *testing.T) {
	f := start(t, 1, oneCell, func(config *node.Config) { config.ScanIdle = 50 * time.Millisecond })
	want := grid(10, 2, bulky)
	f.write(want...)
	f.flush()
	old := f.segments()
	r := f.open(t.Context(), 0, &pb.ReadRowsRequest{})
	f.awaitScan(0, partitionscan.Released)
	f.write(want[0])
	f.compact()
	f.awaitGone(old)
	f.expect(r, want...)
}

// segments returns those of the table's views.
func (f *fixture) segments() (ids []partition.SegmentID) {
	for p := range f.State().Partitions(f.table.Range()) {
		for slice := range p.View.Slices {
			ids = append(ids, slice.Segment)
		}
	}
	if len(ids) == 0 {
		f.t.Fatal("the table has no segments")
	}
	return ids
}

func (f *fixture) compact() {
	f.t.Helper()
	testutil.Must(f.t, f.Nodes[0].Router().Compact(f.t.Context(), f.table, func(partition.Range) {}))
}

func (f *fixture) stored(id partition.SegmentID) bool {
	_, err := os.Stat(filepath.Join(f.Configs[0].Segments, segment.Name(id)))
	return !errors.Is(err, os.ErrNotExist)
}

func (f *fixture) awaitGone(ids []partition.SegmentID) {
	f.t.Helper()
	testutil.Eventually(f.t, nodetest.Limit, func() error {
		if slices.ContainsFunc(ids, f.stored) {
			return fmt.Errorf("some of the segments %v are still stored", ids)
		}
		return nil
	})
}

// mergeAndCollect replaces the segments that a running scan reads, and waits until the collector has
// deleted a later one, which shows that it has passed over them. It returns their ids.
func (f *fixture) mergeAndCollect() []partition.SegmentID {
	f.t.Helper()
	read := f.segments()
	f.write(at("later", "f", "q", "1"))
	f.compact()
	later := f.segments()
	f.write(at("later", "f", "q", "2"))
	f.compact()
	f.awaitGone(later)
	if slices.ContainsFunc(read, func(id partition.SegmentID) bool { return !f.stored(id) || slices.Contains(later, id) }) {
		f.t.Fatalf("the scan's segments %v were collected, or were never merged away", read)
	}
	return read
}

func (f *fixture) addScanServer() *node.Node {
	f.t.Helper()
	added := f.Add(func(config *node.Config) { config.Roles = []metadata.Role{metadata.RoleScan} })
	testutil.Eventually(f.t, nodetest.Limit, func() error {
		if !added.Router().Alive(added.ID()) {
			return errors.New("the scan server does not yet count as alive")
		}
		return nil
	})
	return added
}

func TestAMergeAndACollectionDuringAScanServersScan(t *testing.T) {
	f := start(t, 1, oneCell)
	server := f.addScanServer()
	want := grid(10, 2, bulky)
	f.write(want...)
	began := time.Now()
	f.flush()
	f.write(at("unflushed", "f", "q", ""))

	r := f.open(t.Context(), 1, &pb.ReadRowsRequest{AppProfileId: "eventual"})
	if running := f.awaitScan(0, partitionscan.Waiting); running.Node != server.Name() || running.Consistency != "eventual" || running.Table != f.table.Name {
		t.Errorf("the scan is listed as %+v", running)
	}
	read := f.mergeAndCollect()
	f.expect(r, want...)
	f.awaitGone(read)

	fresh, err := time.Parse(time.RFC3339Nano, strings.Join(r.stream.Trailer().Get(partitionscan.FreshTrailer), ","))
	if err != nil || fresh.Before(began) || fresh.After(time.Now()) {
		t.Errorf("after a flush at %v the scan was fresh as of %v (%v)", began, fresh, err)
	}
}

func TestAScanServerSeesAnyWriteWithinTheJournalsAge(t *testing.T) {
	f := start(t, 1, func(config *node.Config) {
		config.Overflow.MaxAge, config.Roles = time.Second, append(config.Roles, metadata.RoleScan)
	})
	f.write(at("r", "f", "q", "v"))
	written := time.Now()
	testutil.Eventually(t, nodetest.Limit, func() error {
		r := f.open(t.Context(), 0, &pb.ReadRowsRequest{AppProfileId: "eventual"})
		testutil.Must(t, r.finish())
		fresh, err := time.Parse(time.RFC3339Nano, strings.Join(r.stream.Trailer().Get(partitionscan.FreshTrailer), ","))
		testutil.Must(t, err)
		switch {
		case fresh.Before(written):
			return fmt.Errorf("scans are only as fresh as %v", fresh)
		case r.Rows == 0:
			t.Fatalf("a scan that was fresh as of %v missed a write of %v", fresh, written)
		}
		return nil
	})
}

func TestACancelledScanKeepsItsSegmentsUntilThen(t *testing.T) {
	f := start(t, 1, oneCell)
	f.addScanServer()
	f.write(grid(10, 2, bulky)...)
	f.flush()
	r := f.open(t.Context(), 0, &pb.ReadRowsRequest{})
	id := f.awaitScan(1, partitionscan.Waiting).ID
	read := f.mergeAndCollect()

	conn := nodetest.Dial(t, f.Nodes[1].ListenAddress())
	testutil.Must(t, admin.CancelScan(t.Context(), conn, id))
	f.awaitGone(read)
	if err := r.finish(); !errors.Is(err, partitionscan.ErrCancelled) {
		t.Errorf("got %v, want %v", err, partitionscan.ErrCancelled)
	}
}

func TestDamageEndsAScan(t *testing.T) {
	f := start(t, 1)
	f.addScanServer()
	f.write(grid(10, 1, "v")...)
	f.flush()
	testutil.Must(t, os.Remove(filepath.Join(f.Configs[0].Segments, segment.Name(f.segments()[0]))))
	if err := f.open(t.Context(), 1, &pb.ReadRowsRequest{AppProfileId: "eventual"}).finish(); status.Code(err) != codes.DataLoss {
		t.Errorf("got %v, want DATA_LOSS", err)
	}
}

func TestGooglesClientGetsWholeRowsAndHeartbeats(t *testing.T) {
	f := start(t, 2, func(config *node.Config) {
		config.ScanChunkBytes, config.ScanHeartbeat, config.ScanCheckCells = 1, time.Nanosecond, 1
	})
	f.write(grid(30, 3, strings.Repeat("v", 200))...)
	f.write(at(key(7), "g", "dropped", ""))
	f.split(key(10))
	f.split(key(20))
	f.move(key(10), 1)
	_, admin := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, errors.Join(admin.DeleteColumnFamily(t.Context(), "t", "g"), admin.CreateColumnFamily(t.Context(), "t", "g")))

	var (
		got   []string
		stats bigtable.ReadIterationStats
	)
	testutil.Must(t, f.data.ReadRows(t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		got = append(got, fmt.Sprint(row.Key(), " ", len(row), " ", len(row["f"]), " ", len(row["f"][2].Value)))
		return true
	}, bigtable.ReverseScan(), bigtable.RowFilter(bigtable.RowKeyFilter(".*7")), bigtable.WithFullReadStats(func(full *bigtable.FullReadStats) {
		stats = full.ReadIterationStats
	})))
	if want := []string{"row00027 1 3 200", "row00017 1 3 200", "row00007 1 3 200"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if stats.RowsSeenCount != 30 || stats.RowsReturnedCount != 3 || stats.CellsReturnedCount != 9 {
		t.Errorf("the statistics are %+v", stats)
	}

	r := f.open(inParts(t.Context()), 0, &pb.ReadRowsRequest{Filter: st.Block()})
	if f.expect(r); r.Heartbeats < 30 || r.Cursors > 0 {
		t.Errorf("a caller that asked for no cursors got %d heartbeats and %d cursors", r.Heartbeats, r.Cursors)
	}
}
