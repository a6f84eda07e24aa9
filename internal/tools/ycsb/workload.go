// Package ycsb drives a store with YCSB's core workloads, and measures throughput and latency.
package ycsb

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// A row has Fields values of FieldBytes each, as in YCSB.
const (
	Fields     = 10
	FieldBytes = 100
	RowBytes   = Fields * FieldBytes
)

// Store is what a workload runs against. Values are valid only during a call.
type Store interface {
	// Load writes many rows at once. Each value holds all of a row's fields.
	Load(ctx context.Context, keys []string, values [][]byte) error
	// Write replaces a row's fields from first on, as many as value holds.
	Write(ctx context.Context, key string, first int, value []byte) error
	// Read fails unless the row comes back whole.
	Read(ctx context.Context, key string) error
	// Scan reads up to limit rows from key on, or all if limit is zero, and returns their number.
	Scan(ctx context.Context, key string, limit int) (int, error)
}

type operation int

const (
	read operation = iota
	update
	overwrite
	insert
	shortScan
	readModifyWrite
	bulkLoad
	fullScan
)

type distribution int

const (
	uniform distribution = iota
	zipfian
	latest
)

// Workload is a mix of two operations.
type Workload struct {
	Name, Summary string

	usual, other operation
	// otherShare is how often other is chosen.
	otherShare float64
	keys       distribution
}

// All lists the workloads, in an order in which they can be run.
var All = []Workload{
	{Name: "load", Summary: "every row, in batches of 500 by 4 writers", usual: bulkLoad},
	{Name: "a", Summary: "half reads, half updates of one field, Zipfian", usual: read, other: update, otherShare: 0.5, keys: zipfian},
	{Name: "b", Summary: "95% reads, 5% updates, Zipfian", usual: read, other: update, otherShare: 0.05, keys: zipfian},
	{Name: "c", Summary: "reads, Zipfian", usual: read, keys: zipfian},
	{Name: "f", Summary: "half reads, half a read and then an update, Zipfian", usual: read, other: readModifyWrite, otherShare: 0.5, keys: zipfian},
	{Name: "d", Summary: "95% reads of recent rows, 5% inserts", usual: read, other: insert, otherShare: 0.05, keys: latest},
	{Name: "e", Summary: "95% scans of up to 100 rows, 5% inserts, Zipfian", usual: shortScan, other: insert, otherShare: 0.05, keys: zipfian},
	{Name: "write", Summary: "writes of whole rows, uniform", usual: overwrite},
	{Name: "read", Summary: "reads, uniform", usual: read},
	{Name: "scan", Summary: "the whole table, by one reader", usual: fullScan},
}

// Named finds a workload, in any letter case.
func Named(name string) (Workload, error) {
	if at := slices.IndexFunc(All, func(w Workload) bool { return strings.EqualFold(w.Name, name) }); at >= 0 {
		return All[at], nil
	}
	var names []string
	for _, w := range All {
		names = append(names, w.Name)
	}
	return Workload{}, fmt.Errorf("%q is not a workload; choose from %s", name, strings.Join(names, ", "))
}
