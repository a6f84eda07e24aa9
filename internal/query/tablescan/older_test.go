package tablescan

import (
	"testing"

	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestWhatAScanServerDoesNotImplementIsLeftToTheOwner(t *testing.T) {
	unimplemented, eventual := status.Error(codes.Unimplemented, "older"), partitionscan.Consistency{Eventual: true}
	f, older := newRestless(testutil.Rand(t)), &refusing{with: unimplemented}
	f.servers = []Server{{"older", older}}
	got, err := f.run(t, &pb.ReadRowsRequest{}, eventual)
	testutil.Must(t, err)
	if got.Rows != rowCount || len(older.timeouts) != 1 {
		t.Errorf("got %d rows, after %d tries at the older server", got.Rows, len(older.timeouts))
	}
	f.legs, f.fail = nil, func() error { return unimplemented }
	if _, err := f.run(t, &pb.ReadRowsRequest{}, eventual); status.Code(err) != codes.Unimplemented || len(f.legs) != 1 {
		t.Errorf("got %v after %d tries at the owner", err, len(f.legs))
	}
}
