package ycsb

import (
	"cmp"
	"context"
	"fmt"

	"cloud.google.com/go/bigtable"
)

// Family is the column family that a Table needs.
const Family = "f"

// Columns are the qualifiers of a row's fields.
var Columns = [Fields]string{"field0", "field1", "field2", "field3", "field4", "field5", "field6", "field7", "field8", "field9"}

// Table is a Store reached through Google's Go client. Every cell has the same timestamp, so a write
// replaces a field and a row never grows.
type Table struct{ *bigtable.Table }

// Schema describes a table for a workload.
func Schema(id string) *bigtable.TableConf {
	return &bigtable.TableConf{TableID: id, ColumnFamilies: map[string]bigtable.Family{Family: {}}}
}

func mutation(first int, value []byte) *bigtable.Mutation {
	change := bigtable.NewMutation()
	for i := range len(value) / FieldBytes {
		change.Set(Family, Columns[first+i], 0, value[i*FieldBytes:][:FieldBytes])
	}
	return change
}

// Load implements Store.
func (t Table) Load(ctx context.Context, keys []string, values [][]byte) error {
	changes := make([]*bigtable.Mutation, len(values))
	for i, value := range values {
		changes[i] = mutation(0, value)
	}
	failures, err := t.ApplyBulk(ctx, keys, changes)
	return cmp.Or(err, cmp.Or(failures...))
}

// Write implements Store.
func (t Table) Write(ctx context.Context, key string, first int, value []byte) error {
	return t.Apply(ctx, key, mutation(first, value))
}

// Read implements Store.
func (t Table) Read(ctx context.Context, key string) error {
	row, err := t.ReadRow(ctx, key)
	if err == nil && len(row[Family]) != Fields {
		err = fmt.Errorf("row %s has %d of its %d fields", key, len(row[Family]), Fields)
	}
	return err
}

// Scan implements Store.
func (t Table) Scan(ctx context.Context, key string, limit int) (rows int, err error) {
	var options []bigtable.ReadOption
	if limit > 0 {
		options = append(options, bigtable.LimitRows(int64(limit)))
	}
	err = t.ReadRows(ctx, bigtable.InfiniteRange(key), func(bigtable.Row) bool { rows++; return true }, options...)
	return rows, err
}
