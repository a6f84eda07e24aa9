package mutation

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"testing"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// What the mutations mean is tested through whole nodes, in package bigtableapi.

func setCells(family string, count, valueSize int) []*bigtablepb.Mutation {
	mutations := make([]*bigtablepb.Mutation, count)
	for i := range mutations {
		mutations[i] = &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_SetCell_{SetCell: &bigtablepb.Mutation_SetCell{
			FamilyName: family, ColumnQualifier: fmt.Append(nil, "field", i), Value: make([]byte, valueSize),
		}}}
	}
	return mutations
}

func TestRefusedRowLeavesNoTrace(t *testing.T) {
	row, good := []byte("r"), setCells("f", 3, 100)
	one, err := Append(nil, readtest.Table, row, good)
	testutil.Must(t, err)
	if size := Size(row, good); size < len(one) {
		t.Errorf("Size is %d, and the row takes %d", size, len(one))
	}
	batch, err := Append(bytes.Clone(one), readtest.Table, row, append(setCells("g", 2, 1), setCells("absent", 1, 1)...))
	if status.Code(err) != codes.NotFound {
		t.Fatalf("got %v", err)
	}
	if batch, err = Append(batch, readtest.Table, row, good); err != nil || !bytes.Equal(batch, bytes.Repeat(one, 2)) {
		t.Errorf("got %q, %v; want the good row twice", batch, err)
	}
}

func TestEvaluateSeeksAndReportsFailedReads(t *testing.T) {
	var store readtest.Store
	for i := range 5000 {
		store.Set("r", readtest.F, fmt.Sprint(i), 0, "v")
	}
	program, err := ModifyProgram(readtest.Table, &bigtablepb.ReadModifyWriteRowRequest{RowKey: []byte("r"), Rules: []*bigtablepb.ReadModifyWriteRule{
		{FamilyName: "f", ColumnQualifier: []byte("777"), Rule: &bigtablepb.ReadModifyWriteRule_AppendValue{AppendValue: []byte("w")}},
	}})
	testutil.Must(t, err)
	evaluate := func() (cell.Batch, error) {
		rows := partition.Row(readtest.Table.ID, "r")
		batch, _, err := Evaluate(t.Context(), readtest.Table, "r", program, store.Snapshot(rows).Cursor(t.Context(), rows, false), time.UnixMicro(1500))
		return batch, err
	}
	var want cell.RowBuilder
	want.Set(readtest.F, []byte("777"), 1000, []byte("vw"))
	if batch, err := evaluate(); err != nil || !bytes.Equal(batch, want.Finish(nil, []byte("r"))) || store.Moves.Load() > 50 {
		t.Errorf("got %q, %v, in %d moves", batch, err, store.Moves.Load())
	}
	// A cell that cannot be read must not be taken for one that is absent.
	store.Fail = func() error { return io.ErrUnexpectedEOF }
	if batch, err := evaluate(); !errors.Is(err, io.ErrUnexpectedEOF) || batch != nil {
		t.Errorf("got %q, %v", batch, err)
	}
}

func BenchmarkAppend(b *testing.B) {
	row, mutations := []byte("user0000001"), setCells("f", 10, 100)
	batch := make(cell.Batch, 0, Size(row, mutations))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := Append(batch, readtest.Table, row, mutations); err != nil {
			b.Fatal(err)
		}
	}
}
