package demo

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"

	"cloud.google.com/go/bigtable"
)

const (
	family, column = "profile", "data"
	valueBytes     = 1000

	allRows = 28_000
	// keepEvery is how many rows there are for each that is not deleted.
	keepEvery = 100
	batchRows = 200
)

func rowKey(row int) string { return fmt.Sprintf("u%05d", row) }

// rowValue is different for every row, does not compress, and can be made again to check it.
func rowValue(row int) []byte {
	random, value := rand.NewPCG(uint64(row), 0), make([]byte, 0, valueBytes)
	for len(value) < valueBytes {
		value = binary.LittleEndian.AppendUint64(value, random.Uint64())
	}
	return value
}

func rowsWhere(chosen func(row int) bool) (rows []int) {
	for row := range allRows {
		if chosen(row) {
			rows = append(rows, row)
		}
	}
	return rows
}

func shuffled(rows []int) []int {
	rand.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
	return rows
}

func setRow(change *bigtable.Mutation, row int) { change.Set(family, column, 0, rowValue(row)) }

func deleteRow(change *bigtable.Mutation, _ int) { change.DeleteRow() }

// apply changes rows in the order given, under a progress bar.
func (d *demo) apply(ctx context.Context, label string, rows []int, change func(*bigtable.Mutation, int)) error {
	bar, finish := d.screen.progress(label, int64(len(rows)), "rows")
	defer finish()
	for batch := range slices.Chunk(rows, batchRows) {
		keys, changes := make([]string, len(batch)), make([]*bigtable.Mutation, len(batch))
		for i, row := range batch {
			keys[i], changes[i] = rowKey(row), bigtable.NewMutation()
			change(changes[i], row)
		}
		failures, err := d.table.ApplyBulk(ctx, keys, changes)
		if err := cmp.Or(err, cmp.Or(failures...)); err != nil {
			return fmt.Errorf("%s: %w", label, err)
		}
		bar.Add(int64(len(batch)))
	}
	return nil
}

// verifyRows scans the table, which must hold the rows that were not deleted and nothing else.
func verifyRows(ctx context.Context, table *bigtable.Table) error {
	var wrong error
	next := 0
	err := table.ReadRows(ctx, bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		if cells := row[family]; row.Key() != rowKey(next) {
			wrong = fmt.Errorf("read row %q where %q was due", row.Key(), rowKey(next))
		} else if len(cells) != 1 || !bytes.Equal(cells[0].Value, rowValue(next)) {
			wrong = fmt.Errorf("row %q is not as it was written", row.Key())
		}
		next += keepEvery
		return wrong == nil
	})
	if err == nil && wrong == nil && next != allRows {
		return fmt.Errorf("read %d rows, and %d were due", next/keepEvery, allRows/keepEvery)
	}
	return cmp.Or(wrong, err)
}
