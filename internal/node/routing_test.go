package node_test

import (
	"context"
	"encoding/binary"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"cloud.google.com/go/bigtable"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// unreliable is a data service whose writes pass through a test's hands.
type unreliable struct {
	wire.DataServer
	write func(tries int, deliver func() *wire.WriteResponse) *wire.WriteResponse
	tries int
}

func (u *unreliable) Write(ctx context.Context, request *wire.WriteRequest) (response *wire.WriteResponse, err error) {
	u.tries++
	return u.write(u.tries, func() *wire.WriteResponse {
		response, err = u.DataServer.Write(ctx, request)
		return response
	}), err
}

var lost = &wire.WriteResponse{Outcome: wire.WriteResponse_OUTCOME_UNCERTAIN}

// writeThrough sets row to value by way of the first node, which must own it.
func (tb *table) writeThrough(ctx context.Context, service *unreliable, schema *metadata.Table, row, value string) error {
	config := tb.federation.Nodes[0].Router().Config
	service.DataServer, config.Local = config.Local, service
	var builder cell.RowBuilder
	builder.Set(schema.FamilyNamed("f").ID, []byte("q"), 0, []byte(value))
	return errors.Join(router.New(config).Write(ctx, schema, builder.Finish(nil, []byte(row)))...)
}

func (tb *table) bringHome(row string) {
	home := tb.federation.State().ServiceAt(tb.federation.Nodes[0].ID())
	testutil.Must(tb.t, tb.federation.Nodes[0].Router().Move(tb.t.Context(), tb.schema(), row, home.ID))
}

func TestRetriesApplyAWriteOnce(t *testing.T) {
	t.Parallel()
	tb := createTable(t, nodetest.Start(t, 2), "t")

	t.Log("the answer is lost, and the row is overwritten and moves before the retry")
	tb.bringHome("row")
	testutil.Must(t, tb.writeThrough(t.Context(), &unreliable{write: func(tries int, deliver func() *wire.WriteResponse) *wire.WriteResponse {
		response := deliver()
		if response.GetOutcome() != wire.WriteResponse_OUTCOME_APPLIED || tb.get("row") != "first" {
			return response
		}
		tb.put("row", "q", []byte("second"))
		tb.moveAway("row")
		return lost
	}}, tb.schema(), "row", "first"))
	if got := tb.get("row"); got != "second" {
		t.Fatalf("the retry was applied again: %q", got)
	}

	t.Log("the request is lost, and the row moves before the retry")
	tb.bringHome("row")
	testutil.Must(t, tb.writeThrough(t.Context(), &unreliable{write: func(tries int, deliver func() *wire.WriteResponse) *wire.WriteResponse {
		if tries > 1 {
			return deliver()
		}
		tb.moveAway("row")
		return lost
	}}, tb.schema(), "row", "third"))
	if got := tb.get("row"); got != "third" {
		t.Fatalf("the write was acknowledged and not applied: %q", got)
	}

	t.Log("no answer ever comes")
	tb.bringHome("row")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := tb.writeThrough(ctx, &unreliable{write: func(tries int, _ func() *wire.WriteResponse) *wire.WriteResponse {
		if tries == 3 {
			cancel()
		}
		return lost
	}}, tb.schema(), "row", "fourth")
	if answer, ok := status.FromError(err); !ok || answer.Code() != codes.Unknown {
		t.Fatalf("got %v, which a client might retry blindly", err)
	}
}

func TestWriteCheckedAgainstAnOldSchemaIsNotApplied(t *testing.T) {
	t.Parallel()
	tb := createTable(t, nodetest.Start(t, 1), "t")
	old := tb.schema()
	testutil.Must(t, tb.admin.DeleteColumnFamily(t.Context(), "t", "f"))
	testutil.Must(t, tb.admin.CreateColumnFamily(t.Context(), "t", "f"))
	direct := &unreliable{write: func(_ int, deliver func() *wire.WriteResponse) *wire.WriteResponse { return deliver() }}
	if err := tb.writeThrough(t.Context(), direct, old, "row", "v"); !errors.Is(err, metadata.ErrConflict) {
		t.Fatalf("a write to a dropped family's id got %v", err)
	}
}

func TestIncrementsAddUpAcrossMoves(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 2)
	tb := createTable(t, f, "t")
	var (
		writers sync.WaitGroup
		added   atomic.Uint64
		stop    atomic.Bool
	)
	defer writers.Wait()
	defer stop.Store(true)
	for i := range 4 {
		client, _ := nodetest.Clients(t, f.Nodes[i%2].ListenAddress())
		writers.Go(func() {
			increment := bigtable.NewReadModifyWrite()
			increment.Increment("f", "count", 1)
			for more := true; more; more = !stop.Load() {
				if _, err := client.Open("t").ApplyReadModifyWrite(t.Context(), "row", increment); err != nil {
					t.Error(err)
					return
				}
				added.Add(1)
			}
		})
	}
	for range 10 {
		tb.moveAway("row")
	}
	stop.Store(true)
	writers.Wait()
	if got := binary.BigEndian.Uint64([]byte(tb.get("row"))); got != added.Load() {
		t.Fatalf("the counter is %d after %d increments", got, added.Load())
	}
}

func TestDroppedValueCannotBeCopiedBackByAnAppend(t *testing.T) {
	t.Parallel()
	tb := createTable(t, nodetest.Start(t, 1), "t")
	var (
		appender sync.WaitGroup
		stop     atomic.Bool
	)
	defer appender.Wait()
	defer stop.Store(true)
	appender.Go(func() {
		dot := bigtable.NewReadModifyWrite()
		dot.AppendValue("f", "q", []byte("."))
		for !stop.Load() {
			if _, err := tb.ApplyReadModifyWrite(t.Context(), "row", dot); err != nil {
				t.Error(err)
				return
			}
		}
	})
	secret := bigtable.NewReadModifyWrite()
	secret.AppendValue("f", "q", []byte("secret"))
	for range 10 {
		_, err := tb.ApplyReadModifyWrite(t.Context(), "row", secret)
		testutil.Must(t, errors.Join(err, tb.admin.DropRowRange(t.Context(), "t", "row")))
		if got := tb.get("row"); strings.Contains(got, "secret") {
			t.Fatalf("after the drop the row is %q", got)
		}
	}
}

func TestRetriedDropKeepsLaterWrites(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	tb := createTable(t, f, "t")
	request := &wire.ReshapeRequest{
		Service: uint64(tb.partitions()[0].Owner), Table: uint32(tb.schema().ID), Operation: wire.ReshapeRequest_OPERATION_DROP, Id: "once",
	}
	for _, want := range []string{"absent", "v"} {
		tb.put("row", "q", []byte("v"))
		if _, err := f.Nodes[0].Host().Reshape(t.Context(), request); err != nil || tb.get("row") != want {
			t.Fatalf("the row is %q, want %q; %v", tb.get("row"), want, err)
		}
	}
}
