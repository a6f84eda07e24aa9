package bigtableapi_test

import (
	"errors"
	"fmt"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func inDays(days int) time.Time {
	return time.Now().Add(time.Duration(days) * 24 * time.Hour).Truncate(time.Second)
}

func TestBackups(t *testing.T) {
	federation, e := startNode(t)
	ctx, admin := t.Context(), e.admin
	tb := e.newTable(t, micros, splitAt("m"))
	testutil.Must(t, admin.SetGCPolicy(ctx, tb.id, "g", bigtable.MaxVersionsPolicy(1)))
	tb.put("a", set("f", "q", 1, "kept"), add("sum", "q", 0, 2))
	tb.put("z", set("g", "q", 1, "kept"))

	expectCode(t, admin.CreateBackup(ctx, tb.id, "c", "b", time.Now().Add(time.Hour)), codes.InvalidArgument, "6 hours to 90 days")
	expectCode(t, admin.CreateBackup(ctx, "absent", "c", "b", inDays(1)), codes.NotFound, "absent")
	testutil.Must(t, admin.CreateBackup(ctx, tb.id, "c", "b", inDays(1)))
	expectCode(t, admin.CreateBackup(ctx, tb.id, "c", "b", inDays(1)), codes.AlreadyExists, "backups/b")
	expectCode(t, admin.UpdateBackup(ctx, "c", "b", inDays(91)), codes.InvalidArgument, "90 days")
	expires := inDays(90)
	testutil.Must(t, admin.UpdateBackup(ctx, "c", "b", expires))
	if info, err := admin.BackupInfo(ctx, "c", "b"); err != nil || !info.ExpireTime.Equal(expires) || info.SizeBytes == 0 || info.SourceTable != tb.id || info.State != "READY" {
		t.Errorf("got %+v, %v", info, err)
	}
	expectCode(t, admin.CopyBackup(ctx, "c", "b", nodetest.Project, nodetest.Instance, "d", "copy", inDays(31)), codes.InvalidArgument, "30 days")
	testutil.Must(t, admin.CopyBackup(ctx, "c", "b", nodetest.Project, nodetest.Instance, "d", "copy", inDays(2)))

	// The copy must outlast the original, the table, and the segments that replaced those it holds.
	tb.put("a", deleteRow())
	compact(t, federation, tb)
	testutil.Must(t, errors.Join(admin.DeleteBackup(ctx, "c", "b"), admin.DeleteTable(ctx, tb.id)))
	expectCode(t, admin.RestoreTable(ctx, tb.id, "c", "b"), codes.NotFound, "backups/b")
	testutil.Eventually(t, nodetest.Limit, func() error {
		for segment := range federation.State().RetiredSegments {
			return fmt.Errorf("segment %d has not been collected", segment.ID)
		}
		return nil
	})
	federation.Restart(0)
	tb = connect(t, federation.Nodes[0].ListenAddress()).open(t, tb.id)
	operation, err := tb.tables.RestoreTable(ctx, &adminpb.RestoreTableRequest{
		Parent: instance, TableId: tb.id, Source: &adminpb.RestoreTableRequest_Backup{Backup: instance + "/clusters/d/backups/copy"},
	})
	testutil.Must(t, err)
	tb.expectOperation(operation)
	expectCode(t, tb.admin.RestoreTable(ctx, tb.id, "d", "copy"), codes.AlreadyExists, tb.id)
	tb.put("a", add("sum", "q", 0, 3))
	tb.expect(nil, "a f:q@1=kept", "a sum:q@0="+bigEndian(5), "z g:q@1=kept")
	testutil.Must(t, errors.Join(federation.State().Audit()...))
}

func TestBackupListing(t *testing.T) {
	_, e := startNode(t)
	tb := e.newTable(t)
	for _, backup := range []struct {
		cluster, id string
		days        int
	}{{"c", "daily", 3}, {"c", "daily-2", 1}, {"d", "Weekly", 7}} {
		tb.put(backup.id, set("f", "q", 0, "v"))
		operation, err := e.tables.CreateBackup(t.Context(), &adminpb.CreateBackupRequest{
			Parent: instance + "/clusters/" + backup.cluster, BackupId: backup.id,
			Backup: &adminpb.Backup{SourceTable: tb.name, ExpireTime: timestamppb.New(inDays(backup.days))},
		})
		testutil.Must(t, err)
		tb.expectOperation(operation)
	}
	list := func(cluster, filter, order string) (string, error) {
		var ids []string
		for request := (&adminpb.ListBackupsRequest{Parent: instance + "/clusters/" + cluster, Filter: filter, OrderBy: order, PageSize: 1}); ; {
			response, err := e.tables.ListBackups(t.Context(), request)
			for _, backup := range response.GetBackups() {
				ids = append(ids, path.Base(backup.GetName()))
			}
			if request.PageToken = response.GetNextPageToken(); request.PageToken == "" {
				return strings.Join(ids, " "), err
			}
		}
	}
	for _, test := range []struct{ cluster, filter, order, want string }{
		{"-", "", "", "Weekly daily-2 daily"},
		{"c", "", "name desc", "daily-2 daily"},
		{"-", "", " state,  expire_time ", "daily-2 daily Weekly"},
		{"-", "name:DAILY", "name", "daily daily-2"},
		{"-", `name:"daily"`, "", "daily"},
		{"-", "NOT name:daily state:READY size_bytes > 0", "", "Weekly"},
		{"-", "name:-2 OR name:weekly AND (expire_time < \"" + inDays(5).Format(time.RFC3339) + "\")", "", "daily-2"},
		{"-", "source_table != " + tb.name, "", ""},
	} {
		if got, err := list(test.cluster, test.filter, test.order); err != nil || got != test.want {
			t.Errorf("%+v: got %q, %v", test, got, err)
		}
	}
	for _, filter := range []string{"colour:red", "(name:a", "name:a)", "name", "size_bytes > big", "name:a OR"} {
		expectCode(t, errOf(list("-", filter, "")), codes.InvalidArgument, "")
	}
	expectCode(t, errOf(list("-", "", "name sideways")), codes.InvalidArgument, "cannot order")
}

// testRestoredTable gives a table and its restored twin the same writes, reshapes only the twin, and
// compares them after each step.
func testRestoredTable(t *testing.T, federation *nodetest.Federation, e *endpoint) {
	ctx, router, source := t.Context(), federation.Nodes[0].Router(), e.newTable(t, splitAt("row300"))
	row := func(n int) string { return fmt.Sprintf("row%03d", n) }
	var entries []*pb.MutateRowsRequest_Entry
	for n := range 600 {
		entries = append(entries, entry(row(n), set("f", "q", 1000, strings.Repeat(row(n), 20))))
	}
	if outcomes, err := source.mutateRows(entries...); err != nil || slices.Max(outcomes) != codes.OK {
		t.Fatal(outcomes, err)
	}
	twin, generation := source, 0
	restore := func() error {
		generation++
		id := fmt.Sprint(source.id, "-", generation)
		err := errors.Join(e.admin.CreateBackup(ctx, twin.id, "c", id, inDays(1)), e.admin.RestoreTable(ctx, id, "c", id), e.admin.DeleteBackup(ctx, "c", id))
		twin = e.open(t, id)
		return err
	}
	for step, reshape := range []func() error{
		restore,
		func() error { return router.Split(ctx, twin.record(federation), row(100)) },
		func() (err error) {
			for service := range federation.State().Services {
				err = errors.Join(err, router.Move(ctx, twin.record(federation), row(100), service.ID))
			}
			return err
		},
		func() error { return router.Join(ctx, twin.record(federation), row(100)) },
		func() error { return errors.Join(source.dropPrefix("row29"), twin.dropPrefix("row29")) },
		// By now the twin's views mix its own segments with lent ones.
		restore,
		func() error { return router.Join(ctx, twin.record(federation), row(0)) },
		func() error { compact(t, federation, twin); return nil },
	} {
		testutil.Must(t, reshape())
		for _, tb := range []*table{source, twin} {
			tb.put(row(150+step), deleteRow())
			tb.put(row(50*step), set("f", "q", 0, "older"), set("g", "q", 0, "added"))
		}
		for _, request := range []*pb.ReadRowsRequest{{}, {Reversed: true}, {Rows: &pb.RowSet{RowKeys: [][]byte{[]byte(row(100)), []byte(row(599))}}}} {
			want, wantErr := source.read(request)
			got, gotErr := twin.read(request)
			if testutil.Must(t, errors.Join(wantErr, gotErr)); len(want) == 0 || !reflect.DeepEqual(got, want) {
				t.Fatalf("after step %d, %v reads %d cells that differ from the source's %d", step, request, len(got), len(want))
			}
		}
		testutil.Must(t, errors.Join(federation.State().Audit()...))
	}
	for p := range federation.State().Partitions(twin.record(federation).Range()) {
		for slice := range p.View.Slices {
			if slice.Origin != 0 {
				t.Errorf("%v is still lent after a compaction", slice.Range)
			}
		}
	}
}
