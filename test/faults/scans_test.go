package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/tools/launch"
)

// lastKey is beyond every row.
const lastKey = "\xff"

// view is all the ledger's rows from start up to end, each as it was at some time from began to ended.
type view struct {
	rows         []row
	start, end   string
	began, ended int64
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
	seen, err := tb.look(ctx, node, tb.name, start, end, reversed)
	if err == nil {
		tb.count("scan")
	}
	tb.judge(seen)
	return err
}

// look scans a table. If it fails, the view has the range that it got through.
func (tb *table) look(ctx context.Context, node *launch.Node, name, start, end string, reversed bool) (view, error) {
	seen := view{start: start, end: lastKey, began: tb.now()}
	rows := &bigtablepb.RowRange{StartKey: &bigtablepb.RowRange_StartKeyClosed{StartKeyClosed: []byte(start)}}
	if end != "" {
		seen.end, rows.EndKey = end, &bigtablepb.RowRange_EndKeyOpen{EndKeyOpen: []byte(end)}
	}
	var err error
	seen.rows, err = tb.read(ctx, node, &bigtablepb.ReadRowsRequest{
		TableName: name, Rows: &bigtablepb.RowSet{RowRanges: []*bigtablepb.RowRange{rows}}, Reversed: reversed, Filter: onlyFamilies(ledgerFamily, noteFamily),
	})
	if seen.ended = tb.now(); reversed {
		slices.Reverse(seen.rows)
	}
	switch {
	case err == nil:
	case len(seen.rows) == 0:
		seen.end = start
	case reversed:
		seen.start = max(start, seen.rows[0].key)
	default:
		seen.end = min(seen.end, seen.rows[len(seen.rows)-1].key+"\x00")
	}
	return seen, err
}

func (tb *table) judge(seen view) {
	if err := tb.ledger.judge(seen); err != nil {
		tb.violate("in [%q, %q) from %d to %d: %w", seen.start, seen.end, seen.began, seen.ended, err)
	}
}

var (
	errOutOfPlace = errors.New("a row is out of order or out of range")
	errLostRow    = errors.New("an acknowledged row is missing")
	errUnwritten  = errors.New("a row is there that nobody had written")
	errRefusedRow = errors.New("a row is there whose write was refused")
	errUndeleted  = errors.New("what was deleted is there")
	errWrongCells = errors.New("a row has the wrong cells")
)

// judge returns what is wrong with the rows that a view has, and with those that it lacks. What it shows of
// requests in doubt binds all later views.
func (l *ledger) judge(seen view) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return errors.Join(l.firstWrongRow(seen), l.firstLostRow(seen))
}

func (l *ledger) firstWrongRow(seen view) error {
	for i, one := range seen.rows {
		err := errOutOfPlace
		if one.key >= seen.start && one.key < seen.end && (i == 0 || one.key > seen.rows[i-1].key) {
			err = l.judgePresent(one, seen)
		}
		if err != nil {
			return fmt.Errorf("%w: %s, with %d cells, whose life is %+v", err, one.key, len(one.cells), l.rows[one.key])
		}
	}
	return nil
}

func (l *ledger) firstLostRow(seen view) error {
	for key, life := range l.rows {
		if key < seen.start || key >= seen.end || life.written > seen.began {
			continue
		}
		if _, present := slices.BinarySearchFunc(seen.rows, key, compareKey); present || l.dropped(key, func(d *drop) bool {
			return d.sent < seen.ended && d.done > life.writing
		}) {
			continue
		}
		if life.deletion != rowDeletion || life.deleting > seen.ended {
			return fmt.Errorf("%w: %s, whose life is %+v", errLostRow, key, life)
		}
		life.deleted = min(life.deleted, seen.ended)
	}
	return nil
}

func (l *ledger) dropped(key string, timely func(*drop) bool) bool {
	return slices.ContainsFunc(l.drops, func(d *drop) bool { return strings.HasPrefix(key, d.prefix) && timely(d) })
}

func (l *ledger) judgePresent(found row, seen view) error {
	life := l.rows[found.key]
	switch {
	case life == nil || life.writing > seen.ended:
		return errUnwritten
	case life.refused:
		return errRefusedRow
	}
	life.written = min(life.written, seen.ended)
	cells := contents(found.key)
	whole := slices.Equal(found.cells, cells)
	switch {
	case whole && life.deleted < seen.began, l.dropped(found.key, func(d *drop) bool { return d.sent > life.written && d.done < seen.began }):
		return errUndeleted
	case whole:
		return nil
	case life.deleting > seen.ended || !slices.Equal(found.cells, slices.DeleteFunc(cells, life.deletion.removes)):
		return errWrongCells
	}
	life.deleted = min(life.deleted, seen.ended)
	return nil
}

func TestLedgerJudgesEachKindOfMistake(t *testing.T) {
	t.Parallel()
	const key = "1b" + largeMark
	whole := []row{{key, contents(key)}}
	after := func(d deletion) []row { return []row{{key, slices.DeleteFunc(contents(key), d.removes)}} }
	short := []row{{key, contents(key)}}
	short[0].cells[1].value = short[0].cells[1].value[1:]
	// The row is written from 10 to 20, and deleted from 30 to 40. Two scans follow, at 50 and at 60.
	for name, test := range map[string]struct {
		write, delete fate
		deletion      deletion
		drop          drop
		first, second []row
		want          error
	}{
		"kept":                     {write: applied, first: whole, second: whole},
		"lost":                     {write: applied, want: errLostRow},
		"twice":                    {write: applied, first: slices.Repeat(whole, 2), want: errOutOfPlace},
		"cut short":                {write: applied, first: short, want: errWrongCells},
		"invented":                 {write: refused, first: []row{{key: "00"}}, want: errUnwritten},
		"refused, yet applied":     {write: refused, first: whole, want: errRefusedRow},
		"unknown, applied late":    {write: unknown, second: whole},
		"unknown, seen, then lost": {write: unknown, first: whole, want: errLostRow},
		"row deleted":              {write: applied, delete: applied, deletion: rowDeletion},
		"row not deleted":          {write: applied, delete: applied, deletion: rowDeletion, first: whole, want: errUndeleted},
		"family deleted":           {write: applied, delete: applied, deletion: familyDeletion, first: after(familyDeletion), second: after(familyDeletion)},
		"row gone with a family":   {write: applied, delete: applied, deletion: familyDeletion, want: errLostRow},
		"column gone with a time":  {write: applied, delete: applied, deletion: timesDeletion, first: after(columnDeletion), want: errWrongCells},
		"column back again":        {write: applied, delete: cutOff, deletion: columnDeletion, first: after(columnDeletion), second: whole, want: errUndeleted},
		"refused delete applied":   {write: applied, delete: refused, deletion: rowDeletion, want: errLostRow},
		"dropped":                  {write: applied, drop: drop{"1b", 30, 40}},
		"not dropped":              {write: applied, drop: drop{"1b", 30, 40}, first: whole, want: errUndeleted},
		"drop in doubt":            {write: applied, drop: drop{"1b", 30, never}, first: whole},
		"dropped by an old drop":   {write: applied, drop: drop{"1b", 1, 2}, want: errLostRow},
		"dropped with a neighbour": {write: applied, drop: drop{"1d", 30, 40}, want: errLostRow},
	} {
		l := &ledger{drops: []*drop{&test.drop}}
		l.end(l.begin(change{key: key}, 10), test.write, 20)
		if test.deletion != "" {
			l.end(l.begin(change{key, test.deletion}, 30), test.delete, 40)
		}
		err := l.judge(view{rows: test.first, end: lastKey, began: 50, ended: 51})
		if err == nil {
			err = l.judge(view{rows: test.second, end: lastKey, began: 60, ended: 61})
		}
		if !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}
