//go:build long

package test

import (
	"strings"
	"testing"

	"cloud.google.com/go/bigtable"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func TestLongGibibyteRowOnDefaultSettings(t *testing.T) {
	f := startFederation(t, 0)
	f.Flags = nil
	node := f.add()
	big := bigRow{cells: 256, cellBytes: 4 << 20}
	big.write(t, f)
	big.read(t, node, 1)

	_, err := f.openTable(node, "big").ReadRow(patience(t), "row")
	if status.Code(err) != codes.FailedPrecondition || !strings.Contains(err.Error(), "256 MiB") {
		t.Errorf("reading the row whole: got %v, want FAILED_PRECONDITION with the limit", err)
	}
	row, err := f.openTable(node, "big").ReadRow(patience(t), "row", bigtable.RowFilter(bigtable.CellsPerRowLimitFilter(60)))
	peak := peakMemory(t, node)
	t.Logf("reading 240 MiB of it whole took the node to %d MiB", peak>>20)
	if err != nil || len(row["f"]) != 60 || peak >= 1<<30 {
		t.Errorf("read %d cells whole (%v), with the node at %d bytes", len(row["f"]), err, peak)
	}
}
