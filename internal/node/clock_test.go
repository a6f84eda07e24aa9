package node_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/recordfile"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

const year = 365 * 24 * time.Hour

func (tb *table) propose(command metadata.Command) {
	tb.t.Helper()
	_, err := tb.federation.Nodes[0].Index().Propose(tb.t.Context(), command)
	testutil.Must(tb.t, err)
}

// A node that last ran a year ago cannot be told from one whose clock is a year ahead.
func TestClockThatIsAheadAtAStartExpiresNothing(t *testing.T) {
	t.Parallel()
	f, truth := nodetest.Start(t, 1), time.Now().Add(-year)
	restartAt := func(last time.Time) {
		testutil.Must(t, f.Nodes[0].Close())
		stored := recordfile.Format[time.Time]{Kind: "clock", Version: 1}.Encode(last)
		testutil.Must(t, os.WriteFile(filepath.Join(f.Configs[0].Data, "CLOCK"), stored, 0o600))
		f.Restart(0)
	}
	restartAt(truth)
	tb := createTable(t, f, "t")
	testutil.Must(t, tb.admin.SetGCPolicy(t.Context(), "t", "f", bigtable.MaxAgePolicy(time.Hour)))
	for row, written := range map[string]time.Time{"live": truth, "expired": truth.Add(-2 * time.Hour)} {
		mutation := bigtable.NewMutation()
		mutation.Set("f", "q", bigtable.Time(written).TruncateToMilliseconds(), []byte("kept"))
		testutil.Must(t, tb.Apply(t.Context(), row, mutation))
	}
	for name, expires := range map[string]time.Time{"live": truth.Add(time.Hour), "expired": truth.Add(-time.Hour)} {
		tb.propose(metadata.Command{CreateBackup: &metadata.CreateBackup{Name: name, Table: tb.schema().ID, Retention: metadata.Retention{Expires: expires}}})
	}
	expect := func(live string) {
		t.Helper()
		tb.compact()
		tb.propose(metadata.Command{Expire: &metadata.Expire{}})
		if got, expired := tb.get("live"), tb.get("expired"); got != live || expired != "absent" {
			t.Errorf("the live cell is %s and the expired one %s, want %s and absent", got, expired, live)
		}
		if state := f.State(); (state.Backup("live") != nil) != (live == "kept") || state.Backup("expired") != nil {
			t.Errorf("the live backup is %v and the expired one %v, want %s and absent", state.Backup("live"), state.Backup("expired"), live)
		}
	}
	tb.flush()
	expect("kept")

	t.Log("the clock is believed")
	restartAt(time.Now())
	tb.connect(f.Nodes[0])
	expect("absent")
}

func TestFlushTimeInTheFutureIsCorrected(t *testing.T) {
	t.Parallel()
	tb := createTable(t, nodetest.Start(t, 1), "t")
	service := tb.partitions()[0].Owner
	tb.propose(metadata.Command{MarkFlushed: &metadata.MarkFlushed{Service: service, Through: time.Now().Add(year)}})
	testutil.Eventually(t, nodetest.Limit, func() error {
		if flushed := tb.federation.State().Service(service).Flushed; flushed.After(time.Now()) {
			return fmt.Errorf("writes count as flushed until %v", flushed)
		}
		return nil
	})
}

// holding is a data service that gets each write's first try only when the test delivers it.
type holding struct {
	wire.DataServer
	held *wire.WriteRequest
}

func (h *holding) Write(ctx context.Context, request *wire.WriteRequest) (*wire.WriteResponse, error) {
	if request.GetRetry() {
		return h.DataServer.Write(ctx, request)
	}
	h.held = proto.CloneOf(request)
	return lost, nil
}

func TestForgottenSessionsNeitherRepeatAWriteNorSpoilLaterOnes(t *testing.T) {
	t.Parallel()
	tb := createTable(t, nodetest.Start(t, 1), "t")
	config := tb.federation.Nodes[0].Router().Config
	service, slow := config.Local, &holding{DataServer: config.Local}
	batch := func(row, value string) cell.Batch {
		var builder cell.RowBuilder
		builder.Set(tb.schema().FamilyNamed("f").ID, []byte("q"), 0, []byte(value))
		return builder.Finish(nil, []byte(row))
	}
	config.Local = slow
	testutil.Must(t, errors.Join(router.New(config).Write(t.Context(), tb.schema(), batch("row", "first"))...))
	tb.put("row", "q", []byte("second"))

	t.Log("senders whose clocks are ahead push every session out, and then each other's")
	var senders errgroup.Group
	senders.SetLimit(256)
	for nonce := range uint64(5000) {
		request := proto.CloneOf(slow.held)
		request.SessionStarted, request.SessionNonce, request.Batch = time.Now().Add(year).UnixMicro(), nonce, batch("other", "")
		senders.Go(func() error { _, err := service.Write(t.Context(), request); return err })
	}
	testutil.Must(t, senders.Wait())
	response, err := service.Write(t.Context(), slow.held)
	if testutil.Must(t, err); tb.get("row") != "second" || response.GetSessionHorizon() < time.Now().Add(year/2).UnixMicro() {
		t.Fatalf("a late first try got %v, and left %q", response, tb.get("row"))
	}

	t.Log("a sender with a good clock loses an answer")
	answered := false
	testutil.Must(t, tb.writeThrough(t.Context(), &unreliable{write: func(_ int, deliver func() *wire.WriteResponse) *wire.WriteResponse {
		response := deliver()
		if response.GetOutcome() == wire.WriteResponse_OUTCOME_APPLIED && !answered {
			answered = true
			return lost
		}
		return response
	}}, tb.schema(), "row", "third"))
	tb.put("more", "q", []byte("fourth"))
	if row, more := tb.get("row"), tb.get("more"); row != "third" || more != "fourth" {
		t.Fatalf("the rows hold %q and %q", row, more)
	}
}
