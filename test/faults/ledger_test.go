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

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/tools/launch"
)

const never = math.MaxInt64

// ledger is rows that are written once and get at most one delete, so that the times of those requests
// say what a scan must and must not return. Its bulk keeps the journals overflowing.
type ledger struct {
	mu    sync.Mutex
	rows  map[string]*life
	drops []*drop
	// ascending puts new rows at the end of the table.
	ascending bool
	// whole are the rows that were acknowledged and that nobody has tried to delete.
	whole []string
}

// life is when the requests for a row were sent, and by when they are known to have taken effect.
type life struct {
	writing, written, deleting, deleted int64
	deletion                            deletion
	// refused says that the write must never take effect.
	refused bool
}

// drop is a DropRowRange. One that fails may still remove any of its rows.
type drop struct {
	prefix     string
	sent, done int64
}

// largeMark ends the key of a row with a large value.
const largeMark = "-large"

// contents returns a row's cells in the order of a read. They are about 1,000 bytes that do not compress.
// A large row has from 40 KiB to 2.5 MiB, which is more than a journal, a partition or a log's file holds.
func contents(key string) []cell {
	seed, size := sha256.Sum256([]byte(key)), 1000
	if strings.HasSuffix(key, largeMark) {
		size = 40 << 10 << (seed[0] % 7)
	}
	noise := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(noise) // It never fails.
	text := string(noise)
	return []cell{
		{ledgerFamily, "left", 0, text[:100]},
		{ledgerFamily, "right", 2000, text[300:]},
		{ledgerFamily, "right", 1000, text[100:200]},
		{noteFamily, "note", 0, text[200:300]},
	}
}

// deletion is a kind of delete.
type deletion string

const (
	rowDeletion    deletion = "delete of a row"
	familyDeletion deletion = "delete of a family"
	columnDeletion deletion = "delete of a column"
	timesDeletion  deletion = "delete of a time range"
)

var deletions = []deletion{rowDeletion, familyDeletion, columnDeletion, timesDeletion}

func (d deletion) mutation() *bigtablepb.Mutation {
	return map[deletion]*bigtablepb.Mutation{
		rowDeletion: deleteRow(), familyDeletion: deleteFamily(ledgerFamily),
		columnDeletion: deleteColumn(ledgerFamily, "right"), timesDeletion: deleteTimes(ledgerFamily, "right", 2000, 3000),
	}[d]
}

// removes says which of a row's contents the mutation deletes.
func (d deletion) removes(c cell) bool {
	return d == rowDeletion || (d == familyDeletion && c.family == ledgerFamily) ||
		(d == columnDeletion && c.column == "right") || (d == timesDeletion && c.micros == 2000)
}

func (tb *table) anyKey() string { return fmt.Sprintf("%016x", tb.random.Uint64()) }

// change is the write of a row, or its delete.
type change struct {
	key      string
	deletion deletion
}

func (c change) entry() *bigtablepb.MutateRowsRequest_Entry {
	entry := &bigtablepb.MutateRowsRequest_Entry{RowKey: []byte(c.key)}
	if c.deletion != "" {
		entry.Mutations = append(entry.Mutations, c.deletion.mutation())
		return entry
	}
	for _, one := range contents(c.key) {
		entry.Mutations = append(entry.Mutations, setAt(one.family, one.column, one.micros, []byte(one.value)))
	}
	return entry
}

// begin notes that a change is about to be sent. It needs mu.
func (l *ledger) begin(c change, now int64) change {
	if l.rows == nil {
		l.rows = map[string]*life{}
	}
	if c.deletion == "" {
		l.rows[c.key] = &life{writing: now, written: never, deleting: never, deleted: never}
	} else {
		l.rows[c.key].deleting, l.rows[c.key].deletion = now, c.deletion
	}
	return c
}

// end notes a change's fate.
func (l *ledger) end(c change, fate fate, now int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch row := l.rows[c.key]; {
	case fate.inDoubt():
	case fate == applied && c.deletion == "":
		row.written, l.whole = min(row.written, now), append(l.whole, c.key)
	case fate == applied:
		row.deleted = min(row.deleted, now)
	case c.deletion == "":
		row.written, row.refused = never, true
	default:
		row.deleting, row.deleted, row.deletion = never, never, ""
	}
}

// plan begins the writes of n new rows, and a delete in an old one for every eight.
func (tb *table) plan(n int, mark string) (changes []change) {
	l := &tb.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	for range n {
		key := tb.anyKey()
		if l.ascending {
			key = fmt.Sprintf("z%08d", len(l.rows))
		}
		changes = append(changes, l.begin(change{key: key + mark}, tb.now()))
		if len(l.whole) > 0 && !l.ascending && tb.random.IntN(8) == 0 {
			at := tb.random.IntN(len(l.whole))
			changes = append(changes, l.begin(change{l.whole[at], deletions[tb.random.IntN(len(deletions))]}, tb.now()))
			l.whole = slices.Delete(l.whole, at, at+1)
		}
	}
	return changes
}

// submit sends changes in one request, and notes the fate of each.
func (tb *table) submit(ctx context.Context, node *launch.Node, changes []change) error {
	request := &bigtablepb.MutateRowsRequest{TableName: tb.name}
	for _, one := range changes {
		request.Entries = append(request.Entries, one.entry())
	}
	var (
		sent    call
		failure error
	)
	answered := make([]bool, len(changes))
	stream, err := tb.through(node).MutateRows(ctx, request, sent.options()...)
	for err == nil {
		var response *bigtablepb.MutateRowsResponse
		response, err = stream.Recv()
		for _, entry := range response.GetEntries() {
			one, outcome := changes[entry.GetIndex()], status.ErrorProto(entry.GetStatus())
			answered[entry.GetIndex()] = true
			if tb.ledger.end(one, toldFate(outcome), tb.now()); outcome != nil {
				failure = tb.excuse(outcome)
			} else if one.deletion != "" {
				tb.count(string(one.deletion))
			}
		}
	}
	for at, one := range changes {
		if !answered[at] && errors.Is(err, io.EOF) {
			tb.violate("a write to %s got no status", one.key)
		} else if !answered[at] {
			tb.ledger.end(one, sent.fate(err), tb.now())
		}
	}
	if errors.Is(err, io.EOF) {
		return failure
	}
	return err
}

// extend writes n new rows, and deletes from some old ones.
func (tb *table) extend(ctx context.Context, node *launch.Node, n int) error {
	return tb.submit(ctx, node, tb.plan(n, ""))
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

const (
	largeWrite = "large write"
	rangeDrop  = "DropRowRange"
)

// writeLarge writes a row with a large value, and deletes from it a moment later if a coin says so.
func (tb *table) writeLarge(ctx context.Context, node *launch.Node) error {
	changes := tb.plan(1, largeMark)
	if err := tb.submit(ctx, node, changes); err != nil {
		return err
	}
	tb.count(largeWrite)
	l, removal := &tb.ledger, change{changes[0].key, deletions[tb.random.IntN(len(deletions))]}
	l.mu.Lock()
	at := slices.Index(l.whole, removal.key)
	if at < 0 || tb.random.IntN(2) == 0 {
		l.mu.Unlock()
		return nil
	}
	l.whole = slices.Delete(l.whole, at, at+1)
	l.begin(removal, tb.now())
	l.mu.Unlock()
	return tb.submit(ctx, node, []change{removal})
}

// dropRange drops a 256th of the keys. Registers and tallies have even prefixes, so it spares them.
func (tb *table) dropRange(ctx context.Context, node *launch.Node) error {
	return tb.dropPrefix(ctx, node, fmt.Sprintf("%02x", 2*tb.random.IntN(128)+1))
}

func (tb *table) dropPrefix(ctx context.Context, node *launch.Node, prefix string) error {
	l, one := &tb.ledger, &drop{prefix: prefix, sent: tb.now(), done: never}
	l.mu.Lock()
	l.drops = append(l.drops, one)
	l.mu.Unlock()
	_, err := tb.tableAdmin(node).DropRowRange(ctx, &adminpb.DropRowRangeRequest{
		Name: tb.name, Target: &adminpb.DropRowRangeRequest_RowKeyPrefix{RowKeyPrefix: []byte(one.prefix)},
	})
	if err != nil {
		return err
	}
	tb.count(rangeDrop)
	l.mu.Lock()
	defer l.mu.Unlock()
	one.done = tb.now()
	return nil
}
