package faults

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/tools/launch"
)

const never = math.MaxInt64

// ledger is rows that are written once and deleted at most once, so that the times of those requests
// say what a scan must and must not return. Its bulk keeps the journals overflowing.
type ledger struct {
	mu   sync.Mutex
	rows map[string]*life
	// ascending puts new rows at the end of the table.
	ascending bool
	// standing are the rows that were acknowledged and that nobody has tried to delete.
	standing []string
	scans    int
}

// life is when the requests for a row were sent and acknowledged.
type life struct{ written, deleting, deleted int64 }

// contents returns a row's two columns, which are 1,000 bytes that do not compress.
func contents(key string) (left, right []byte) {
	noise := make([]byte, 1000)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(key))).Read(noise) // It never fails.
	return noise[:500], noise[500:]
}

func (tb *table) anyKey() string { return fmt.Sprintf("%016x", tb.random.Uint64()) }

// extend writes n new rows, and deletes an old one for every eight.
func (tb *table) extend(ctx context.Context, node *launch.Node, n int) error {
	l, request := &tb.ledger, &bigtablepb.MutateRowsRequest{TableName: tb.name}
	l.mu.Lock()
	if l.rows == nil {
		l.rows = map[string]*life{}
	}
	for range n {
		key := tb.anyKey()
		if l.ascending {
			key = fmt.Sprintf("z%08d", len(l.rows))
		}
		left, right := contents(key)
		l.rows[key] = &life{never, never, never}
		request.Entries = append(request.Entries, &bigtablepb.MutateRowsRequest_Entry{
			RowKey: []byte(key), Mutations: []*bigtablepb.Mutation{set(ledgerFamily, "left", left), set(ledgerFamily, "right", right)},
		})
		if len(l.standing) > 0 && !l.ascending && tb.random.IntN(8) == 0 {
			at := tb.random.IntN(len(l.standing))
			l.rows[l.standing[at]].deleting = tb.now()
			request.Entries = append(request.Entries, &bigtablepb.MutateRowsRequest_Entry{RowKey: []byte(l.standing[at]), Mutations: deleteRow})
			l.standing = slices.Delete(l.standing, at, at+1)
		}
	}
	l.mu.Unlock()

	stream, err := tb.through(node).MutateRows(ctx, request)
	var refused error
	for err == nil {
		var response *bigtablepb.MutateRowsResponse
		response, err = stream.Recv()
		for _, entry := range response.GetEntries() {
			if failure := status.ErrorProto(entry.GetStatus()); failure != nil {
				refused = failure
			} else {
				l.acknowledge(string(request.Entries[entry.GetIndex()].GetRowKey()), tb.now())
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return refused
	}
	return err
}

func (l *ledger) acknowledge(key string, now int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if row := l.rows[key]; row.deleting == never {
		row.written, l.standing = now, append(l.standing, key)
	} else {
		row.deleted = now
	}
}

// extendBy returns a client that writes n rows in each turn.
func (tb *table) extendBy(n int) turn {
	return func(ctx context.Context, node *launch.Node) error { return tb.extend(ctx, node, n) }
}

// load writes about that many kilobytes.
func (tb *table) load(rows int) {
	tb.t.Helper()
	tb.eventually(func() error { return tb.excuse(tb.extend(tb.patience(), tb.anyNode(), rows)) })
}

// browse scans any range, in either direction.
func (tb *table) browse(ctx context.Context, node *launch.Node) error {
	a, b := tb.anyKey(), tb.anyKey()
	return tb.scan(ctx, node, min(a, b), max(a, b), tb.random.IntN(4) == 0)
}

func (tb *table) scan(ctx context.Context, node *launch.Node, start, end string, reversed bool) error {
	return tb.excuse(tb.judgeScan(ctx, node, start, end, reversed))
}

// judgeScan reads the rows from start up to end, which may be empty, and checks them against the ledger.
// A scan that fails must still be right as far as it got.
func (tb *table) judgeScan(ctx context.Context, node *launch.Node, start, end string, reversed bool) error {
	rows := &bigtablepb.RowRange{StartKey: &bigtablepb.RowRange_StartKeyClosed{StartKeyClosed: []byte(start)}}
	if end != "" {
		rows.EndKey = &bigtablepb.RowRange_EndKeyOpen{EndKeyOpen: []byte(end)}
	} else {
		end = "\xff"
	}
	began := tb.now()
	found, err := tb.read(ctx, node, &bigtablepb.ReadRowsRequest{
		Rows: &bigtablepb.RowSet{RowRanges: []*bigtablepb.RowRange{rows}}, Reversed: reversed,
		Filter: &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_FamilyNameRegexFilter{FamilyNameRegexFilter: ledgerFamily}},
	})
	ended := tb.now()
	if reversed {
		slices.Reverse(found)
	}
	for i, one := range found {
		left, right := contents(one.key)
		if one.key < start || one.key >= end || (i > 0 && one.key <= found[i-1].key) {
			tb.violate("a scan of [%s, %s) returned %s out of place", start, end, one.key)
		} else if one.values["left"] != string(left) || one.values["right"] != string(right) {
			tb.violate("a scan returned %s with the wrong cells", one.key)
		}
	}
	switch {
	case err != nil && len(found) == 0:
		return err
	case err != nil && reversed:
		start = found[0].key
	case err != nil:
		end = found[len(found)-1].key
	}
	tb.reckon(found, start, end, began, ended)
	return err
}

var errLostRow = errors.New("a scan missed an acknowledged row")

// reckon compares the ledger with what a scan of a range found between two times.
func (tb *table) reckon(found []row, start, end string, began, ended int64) {
	l := &tb.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	l.scans++
	for _, one := range found {
		if row := l.rows[one.key]; row == nil || row.deleted < began {
			tb.violate("a scan that began at %d returned %s, whose life is %+v", began, one.key, row)
		}
	}
	for key, row := range l.rows {
		if key < start || key >= end || row.written > began || row.deleting < ended {
			continue
		}
		if _, present := slices.BinarySearchFunc(found, key, compareKey); !present {
			tb.violate("%w: %s, written at %d, from %d to %d", errLostRow, key, row.written, began, ended)
		}
	}
}

func compareKey(r row, key string) int { return strings.Compare(r.key, key) }
