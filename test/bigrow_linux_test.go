package test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/client"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// peakMemory returns the most that a node's process has had resident.
func peakMemory(t testing.TB, node *launch.Node) (bytes int) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", node.PID()))
	testutil.Must(t, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &bytes)
	testutil.Must(t, err)
	return bytes << 10
}

// bigRow is one row of bytes that do not compress.
type bigRow struct{ cells, cellBytes int }

func (r bigRow) value(t *testing.T, qualifier []byte) []byte {
	value := make([]byte, r.cellBytes)
	_, err := rand.NewChaCha8(sha256.Sum256(qualifier)).Read(value)
	testutil.Must(t, err)
	return value
}

// write makes the table "big", with the row in it.
func (r bigRow) write(t *testing.T, f *federation) {
	node := f.Nodes[0]
	f.createTable(node, "big")
	table := f.openRouted(node, "big", client.Options{})
	for column := range r.cells {
		qualifier := fmt.Sprintf("%06d", column)
		// On a busy machine the builds fall behind, and the node then tells the writer to come back later.
		testutil.Eventually(t, limit, func() error {
			err := table.Apply(patience(t), client.Mutate("row").SetAt("f", qualifier, 0, r.value(t, []byte(qualifier))))
			if status.Code(err) != codes.ResourceExhausted {
				testutil.Must(t, err)
			}
			return err
		})
	}
	t.Logf("writing the row took the node to %d MiB", peakMemory(t, node)>>20)
}

// read takes copies of each cell, in parts, and requires that the node has never had as much memory as
// that comes to.
func (r bigRow) read(t *testing.T, node *launch.Node, copies int) {
	request := &bigtablepb.ReadRowsRequest{TableName: nodetest.TableName("big")}
	if copies > 1 {
		request.Filter = readtest.Interleave(slices.Repeat([]*bigtablepb.RowFilter{readtest.Pass()}, copies)...)
	}
	ctx := metadata.AppendToOutgoingContext(patience(t), partitionscan.PartialRowsHeader, "true")
	stream, err := bigtablepb.NewBigtableClient(nodetest.Dial(t, node.Listen)).ReadRows(ctx, request)
	testutil.Must(t, err)
	var (
		read      int
		committed bool
		value     []byte
	)
	for {
		response, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		if size := proto.Size(response); err != nil || size > partitionscan.MaxChunkBytes {
			t.Fatalf("got a response of %d bytes, and %v", size, err)
		}
		for _, chunk := range response.GetChunks() {
			if qualifier := chunk.GetQualifier(); qualifier != nil {
				value = r.value(t, qualifier.GetValue())
			}
			if committed || !bytes.HasPrefix(value[read%r.cellBytes:], chunk.GetValue()) {
				t.Fatalf("the row differs after %d bytes", read)
			}
			read, committed = read+len(chunk.GetValue()), chunk.GetCommitRow()
		}
	}
	peak := peakMemory(t, node)
	t.Logf("reading it took the node to %d MiB", peak>>20)
	if want := r.cells * r.cellBytes * copies; read != want || !committed || peak >= want {
		t.Errorf("read %d of %d bytes (committed: %v), with the node at %d bytes", read, want, committed, peak)
	}
}

// This is the row of 1 GiB at a 64th of its size, on a node scaled to match. A process has costs that do
// not scale, so a filter multiplies the row.
func TestARowLargerThanTheNodesMemory(t *testing.T) {
	t.Parallel()
	f, row := startFederation(t, 1), bigRow{cells: 64, cellBytes: 256 << 10}
	row.write(t, f)
	row.read(t, f.Nodes[0], 24)
}
