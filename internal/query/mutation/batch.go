// Package mutation turns Bigtable's write requests into batches of cells.
//
// A write that does not depend on its row is encoded by the node that receives it (Append). Any
// other travels as a program to the row's leader, which runs it once under the row's lock (Evaluate)
// and logs the outcome as plain writes.
//
// An error that is the request's fault is a gRPC status, and means that nothing is to be written.
package mutation

import (
	"slices"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// MaxPerRequest is Bigtable's limit on the mutations or rules of one request.
	MaxPerRequest = 100_000
	// MaxRowBytes bounds one row's write, which must fit in one entry of the journal's log.
	MaxRowBytes = 62 << 20
	// maxExpandedBytes bounds the same write in the journal, where every change repeats the row key.
	maxExpandedBytes = 128 << 20

	// changeOverhead and rowOverhead cover the lengths, ids and timestamps around a batch's bytes.
	changeOverhead = 32
	rowOverhead    = 8
	// maxPooledBytes keeps one huge write from pinning its buffer.
	maxPooledBytes = 1 << 20
)

var builders = sync.Pool{New: func() any { return new(cell.RowBuilder) }}

// IsPlain reports whether Append can encode the write. If not, it needs MutateProgram.
func IsPlain(mutations []*bigtablepb.Mutation, idempotency *bigtablepb.Idempotency) bool {
	return len(idempotency.GetToken()) == 0 && !slices.ContainsFunc(mutations, func(m *bigtablepb.Mutation) bool {
		return m.GetAddToCell() != nil || m.GetMergeToCell() != nil
	})
}

// Size estimates how much Append adds to a batch, so that a caller can allocate once.
func Size(row []byte, mutations []*bigtablepb.Mutation) int {
	size := len(row) + rowOverhead
	for _, m := range mutations {
		set := m.GetSetCell()
		size += changeOverhead + len(set.GetColumnQualifier()) + len(set.GetValue()) + len(m.GetDeleteFromColumn().GetColumnQualifier())
	}
	return size
}

// Append adds a plain write to dst as one row. After an error, it returns dst as it was.
func Append(dst cell.Batch, table *metadata.Table, row []byte, mutations []*bigtablepb.Mutation) (cell.Batch, error) {
	if err := checkWrite(row, len(mutations), "mutations"); err != nil {
		return dst, err
	}
	builder, payload := builders.Get().(*cell.RowBuilder), 0
	defer func() {
		if payload+len(mutations)*changeOverhead <= maxPooledBytes {
			builder.Reset()
			builders.Put(builder)
		}
	}()
	var c change
	for i, m := range mutations {
		if err := c.parse(table, m); err != nil {
			return dst, within("mutation", i, err)
		}
		if payload += len(c.qualifier) + len(c.value); payload > MaxRowBytes {
			return dst, errTooLarge
		}
		c.encode(builder, table)
	}
	return finish(builder, dst, row, len(mutations))
}

var errTooLarge = invalid("one write to a row is limited to %d MiB; spread the cells over several requests", MaxRowBytes>>20)

// finish appends the builder's row to dst, unless the journal could not take it.
func finish(builder *cell.RowBuilder, dst cell.Batch, row []byte, changes int) (cell.Batch, error) {
	grown := builder.Finish(dst, row)
	added := grown[len(dst):]
	if len(added) > MaxRowBytes {
		return dst, errTooLarge
	}
	// Escaping at most doubles a row key, so few writes come near enough to be worth measuring.
	if int64(len(added))+int64(changes)*int64(2*len(row)+rowOverhead) <= maxExpandedBytes {
		return grown, nil
	}
	size, err := added.Measure()
	if err != nil {
		return dst, err
	}
	if size.Bytes > maxExpandedBytes {
		return dst, invalid("one write to a row is limited to %d MiB, counting the row key once for each mutation", maxExpandedBytes>>20)
	}
	return grown, nil
}

func checkWrite(row []byte, count int, noun string) error {
	switch {
	case len(row) == 0:
		return invalid("the row key is empty")
	case len(row) > cell.MaxRowKeySize:
		return invalid("the row key has %d bytes; the limit is %d", len(row), cell.MaxRowKeySize)
	default:
		return CheckCount(count, noun)
	}
}

// CheckCount checks how many mutations or rules, as noun says, a request has.
func CheckCount(count int, noun string) error {
	switch {
	case count == 0:
		return invalid("the request has no %s", noun)
	case count > MaxPerRequest:
		return invalid("the request has %d %s; the limit is %d", count, noun, MaxPerRequest)
	default:
		return nil
	}
}
