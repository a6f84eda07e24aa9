package client_test

import (
	"errors"
	"fmt"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestAWriterBatchesAndKeepsEachRowInOrder(t *testing.T) {
	f := start(t, 1)
	table, calls := f.open(client.Options{})
	f.fill(table, 2500, 1, "v")
	if got := calls.take()[f.Nodes[0].ListenAddress()]; got != 3 {
		t.Errorf("2500 rows took %d calls, want 3", got)
	}

	writer := table.Writer()
	for i := range 5 {
		testutil.Must(t, writer.Write(t.Context(), client.Mutate("a").DeleteFamily("f").Set("f", fmt.Sprint(i), nil).Set("f", "gone", nil)))
	}
	testutil.Must(t, writer.Write(t.Context(), client.Mutate("a").DeleteColumn("f", "gone")))
	testutil.Must(t, writer.Flush(t.Context()))
	if rows := f.rows(table.Scan(client.Query{})); len(rows) != 2501 || len(rows[0].Cells) != 1 || rows[0].Cells[0].Qualifier != "4" {
		t.Errorf("got %d rows, and the first is %+v", len(rows), rows[0])
	}
}

func TestAWriterNamesTheRowsThatFailed(t *testing.T) {
	f := start(t, 1)
	table, _ := f.open(client.Options{})
	writer := table.Writer()
	for row, family := range map[string]string{"a": "f", "b": "absent", "c": "f"} {
		testutil.Must(t, writer.Write(t.Context(), client.Mutate(row).Set(family, "q", nil)))
	}
	failed, _ := errors.AsType[*client.RowError](writer.Flush(t.Context()))
	if failed == nil || failed.Row != "b" || status.Code(failed) != codes.NotFound {
		t.Errorf("got %v, want NOT_FOUND for row b", failed)
	}
	if rows := f.rows(table.Scan(client.Query{})); len(rows) != 2 || writer.Flush(t.Context()) != nil {
		t.Errorf("%d rows were written, or the writer kept the one that failed", len(rows))
	}

	testutil.Must(t, f.Nodes[0].Close())
	testutil.Must(t, writer.Write(t.Context(), client.Mutate("d").Set("f", "q", nil)))
	if failed, _ := errors.AsType[*client.RowError](writer.Flush(t.Context())); failed == nil || failed.Row != "d" || status.Code(failed) != codes.Unavailable {
		t.Errorf("with no node up: got %v, want UNAVAILABLE for row d", failed)
	}
}
