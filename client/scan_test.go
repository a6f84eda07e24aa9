package client_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	st "github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// model is row, then qualifier, then value.
type model map[string]map[string]string

func (m model) answer(query client.Query) []string {
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(row string) bool {
		return !slices.Contains(query.Keys, row) && !slices.ContainsFunc(query.Ranges, func(r client.Range) bool { return r.Start <= row && row < r.End })
	})
	if query.Reversed {
		slices.Reverse(keys)
	}
	if query.Limit > 0 {
		keys = keys[:min(len(keys), int(query.Limit))]
	}
	var cells []string
	for _, row := range keys {
		for _, qualifier := range slices.Sorted(maps.Keys(m[row])) {
			cells = append(cells, fmt.Sprint(row, " f ", qualifier, " 7000 tag ", m[row][qualifier]))
		}
	}
	return cells
}

func (f *fixture) reshapeAtRandom(rng *rand.Rand) {
	row := key(rng.IntN(60))
	p := f.State().Locate(f.schema.ID, row)
	switch choice := rng.IntN(4); {
	case choice == 0:
		f.move(row, rng.IntN(len(f.Nodes)))
	case choice == 1 && p.Range.End != "":
		testutil.Must(f.t, f.Nodes[0].Router().Join(f.t.Context(), f.schema, row))
	case p.Range.Start != row:
		f.split(row)
	}
}

func TestScansWithAStaleLocatorAgreeWithAModel(t *testing.T) {
	f, rng, want := start(t, 2), testutil.Rand(t), model{}
	table, _ := f.open(client.Options{})
	writer := table.Writer()
	for range 25 {
		for range 20 {
			row, qualifier, value := key(rng.IntN(60)), strings.Repeat("\x00", rng.IntN(3)), strings.Repeat(fmt.Sprint(rng.Int()), rng.IntN(12))
			mutation := client.Mutate(row)
			if rng.IntN(5) == 0 {
				delete(want, row)
				mutation.DeleteRow()
			} else {
				want[row] = maps.Collect(maps.All(want[row]))
				want[row][qualifier] = value
				mutation.SetAt("f", qualifier, 7000, []byte(value))
			}
			testutil.Must(t, writer.Write(t.Context(), mutation))
		}
		testutil.Must(t, writer.Flush(t.Context()))
		f.reshapeAtRandom(rng)
		for range 4 {
			from := rng.IntN(30)
			query := client.Query{
				Keys: []string{key(rng.IntN(60))}, Ranges: []client.Range{{Start: key(from), End: key(from + rng.IntN(60))}},
				Reversed: rng.IntN(2) == 0, Limit: rng.Int64N(2) * 10, ChunkBytes: rng.IntN(2) * 150, Filter: st.Label("tag"),
			}
			var got []string
			for _, row := range f.rows(table.Scan(query)) {
				for _, c := range row.Cells {
					got = append(got, fmt.Sprintf("%s %s %s %d %s %s", row.Key, c.Family, c.Qualifier, c.Timestamp, c.Label, c.Value))
				}
			}
			if !slices.Equal(got, want.answer(query)) {
				t.Fatalf("%+v:\n got %.30q\nwant %.30q", query, got, want.answer(query))
			}
		}
	}
}

func TestCallsGoStraightToTheOwner(t *testing.T) {
	f := start(t, 2)
	f.move("", 1)
	table, calls := f.open(client.Options{})
	// A node that is slow to say who it is gets passed over for a while.
	testutil.Eventually(t, nodetest.Limit, func() error {
		f.fill(table, 3, 1, "v")
		f.rows(table.Scan(client.Query{}))
		if got := calls.take(); !maps.Equal(got, map[string]int{f.Nodes[1].ListenAddress(): 2}) {
			return fmt.Errorf("the calls went to %v", got)
		}
		return nil
	})
}

func TestAnAddressThatLeadsElsewhereIsNotUsed(t *testing.T) {
	f := start(t, 1)
	// The node of the examples is of another federation.
	f.Add(func(config *node.Config) { config.AdvertiseListen = address })
	f.Settle()
	f.split(key(2))
	f.move(key(2), 1)
	table, calls := f.open(client.Options{})
	f.fill(table, 5, 3, "v")
	if rows, got := f.rows(table.Scan(client.Query{ChunkBytes: 1, Reversed: true})), calls.take(); len(rows) != 5 || got[address] > 0 {
		t.Errorf("got %d rows, and the calls went to %v", len(rows), got)
	}
}

func TestARowCutOffByAFailoverIsResetAndReadAgain(t *testing.T) {
	f := start(t, 3)
	f.move("", 2)
	table, _ := f.open(client.Options{})
	const columns, size = 20, 30 << 10
	f.fill(table, 2, columns, strings.Repeat("o", size))
	query := client.Query{ChunkBytes: 16 << 10}
	var read, resets int
	for part, err := range table.Scan(query).Parts(t.Context()) {
		testutil.Must(t, err)
		if read == 0 && resets == 0 {
			f.fill(table, 2, columns, strings.Repeat("n", size))
			testutil.Must(t, f.Nodes[2].Close())
		}
		if part.Reset {
			read, resets = 0, resets+1
		}
		for _, c := range part.Cells {
			if read += len(c.Value); (c.Value[0] == 'n') != (resets > 0) {
				t.Fatalf("after %d resets, the row has a value of %c", resets, c.Value[0])
			}
		}
	}
	if resets == 0 || read != 2*columns*size {
		t.Errorf("read %d bytes after %d resets", read, resets)
	}
}

// laborious rejects every value of x's, at a cost that grows with effort.
func laborious(effort int) *st.Spec { return st.Value(strings.Repeat("x*", effort) + "y") }

// outlast runs a scan that matches nothing, with a filter that is made harder until the scan takes longer
// than limit, and returns its heartbeats.
func (f *fixture) outlast(table *client.Table, calls *callLog, limit time.Duration) (beats []client.Progress) {
	f.t.Helper()
	for effort := 16; ; effort *= 2 {
		beats = nil
		calls.take()
		began := time.Now()
		if rows := f.rows(table.Scan(client.Query{Filter: laborious(effort), Heartbeat: func(progress client.Progress) bool {
			beats = append(beats, progress)
			return true
		}})); len(rows) > 0 {
			f.t.Fatalf("%d rows matched", len(rows))
		}
		if time.Since(began) > limit {
			return beats
		}
	}
}

// There is only one cell, so resuming could not help: heartbeats alone keep the scan alive.
func TestAScanThatMatchesNothingOutlastsTheIdleTimeout(t *testing.T) {
	const idle = 600 * time.Millisecond
	f := start(t, 1, func(config *node.Config) { config.ScanHeartbeat = time.Hour })
	table, calls := f.open(client.Options{IdleTimeout: idle})
	f.fill(table, 1, 1, strings.Repeat("x", 256<<10))
	if beats := f.outlast(table, calls, idle+idle/2); len(beats) < 2 || beats[len(beats)-1].Cursor != key(0) {
		t.Errorf("the heartbeats were %+v", beats)
	}
}

func TestAScanResumesFromItsCursorAfterEachDeadline(t *testing.T) {
	const timeout, rows = 200 * time.Millisecond, 500
	f := start(t, 1)
	table, calls := f.open(client.Options{CallTimeout: timeout})
	f.fill(table, rows, 1, strings.Repeat("x", 512))
	beats := f.outlast(table, calls, 3*timeout)
	last, made := beats[len(beats)-1], calls.take()[f.Nodes[0].ListenAddress()]
	if last.Cursor != key(rows-1) || last.CellsSeen > int64(rows+made) || !slices.IsSortedFunc(beats, func(a, b client.Progress) int { return strings.Compare(a.Cursor, b.Cursor) }) {
		t.Errorf("%d calls ended at %+v, or the cursor went back", made, last)
	}
}

func TestAProgramCanStopAScan(t *testing.T) {
	f := start(t, 1, func(config *node.Config) { config.ScanHeartbeat, config.ScanCheckCells = time.Nanosecond, 1 })
	table, _ := f.open(client.Options{})
	f.fill(table, 100, 1, "v")
	scanner := table.Scan(client.Query{Filter: st.Value("none"), Heartbeat: func(progress client.Progress) bool { return progress.Cursor < key(10) }})
	if rows := f.rows(scanner); len(rows) > 0 || scanner.Progress().Cursor != key(10) {
		t.Errorf("the heartbeat stopped the scan at %+v", scanner.Progress())
	}
	scanner = table.Scan(client.Query{})
	for row, err := range scanner.Rows(t.Context()) {
		testutil.Must(t, err)
		if row.Key == key(20) {
			break
		}
	}
	if cursor := scanner.Progress().Cursor; cursor != key(20) {
		t.Errorf("the loop stopped the scan at %q", cursor)
	}
}

func TestBadQueriesFailAtOnce(t *testing.T) {
	f := start(t, 1)
	table, _ := f.open(client.Options{})
	failure := func(query client.Query) error {
		for _, err := range table.Scan(query).Rows(t.Context()) {
			return err
		}
		return nil
	}
	for _, query := range []client.Query{
		{Limit: -1}, {Consistency: 7}, {Keys: []string{""}}, {Ranges: []client.Range{{Start: "b", End: "a"}}}, {Filter: st.Value("(")},
	} {
		if err := failure(query); status.Code(err) != codes.InvalidArgument {
			t.Errorf("%+v: got %v, want INVALID_ARGUMENT", query, err)
		}
	}
	_, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.DeleteTable(t.Context(), "t"))
	testutil.Must(t, tables.CreateTable(t.Context(), "t"))
	if err := failure(client.Query{}); status.Code(err) != codes.NotFound {
		t.Errorf("after the table was made again: got %v, want NOT_FOUND", err)
	}
}

func TestEventualScansKeepToTheirGroup(t *testing.T) {
	f := start(t, 1)
	for _, group := range []string{"", "reports", "reports"} {
		f.Add(func(config *node.Config) { config.Roles, config.ScanGroup = []metadata.Role{metadata.RoleScan}, group })
	}
	writing, _ := f.open(client.Options{})
	f.fill(writing, 2, 1, "v")
	testutil.Must(t, f.Nodes[0].Router().Flush(t.Context(), f.schema))
	f.fill(writing, 3, 1, "v")

	// The owner alone has the third row. Gossip may take a moment to report a new server.
	for group, want := range map[string]struct {
		offered []string
		rows    int
	}{"": {[]string{"n1"}, 2}, "reports": {[]string{"n2", "n3"}, 2}, "nobody": {nil, 3}} {
		testutil.Eventually(t, nodetest.Limit, func() error {
			var offered []string
			table, _ := f.open(client.Options{Dispatcher: func(attempt client.Attempt) (int, time.Duration) {
				offered = slices.Sorted(slices.Values(attempt.Servers))
				return client.DefaultDispatcher(attempt)
			}})
			scanner := table.Scan(client.Query{Consistency: client.Eventual, Group: group})
			if rows := f.rows(scanner); len(rows) != want.rows || !slices.Equal(offered, want.offered) || scanner.Progress().FreshAsOf.IsZero() {
				return fmt.Errorf("group %q: %d rows from one of %v, with %+v", group, len(rows), offered, scanner.Progress())
			}
			return nil
		})
	}
}
