package bigtableapi_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	pb "cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"cloud.google.com/go/longrunning/autogen/longrunningpb"
	"google.golang.org/api/option"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestTableAdmin(t *testing.T) {
	federation, e := startNode(t)
	runEach(t, e, map[string]func(*testing.T, *table){
		"bad tables":    testBadTables,
		"bad families":  testBadFamilies,
		"protection":    testProtection,
		"paged listing": testPagedListing,
		"drop rows":     testDropRows,
		"instances":     testInstances,
		"other RPCs":    testOtherRPCs,
		"GC rules":      func(t *testing.T, tb *table) { testGCRules(t, federation, tb) },
		"samples":       func(t *testing.T, tb *table) { testSamples(t, federation, tb) },
		"consistency":   func(t *testing.T, tb *table) { testConsistency(t, federation, tb) },
	})
}

func testBadTables(t *testing.T, tb *table) {
	hll := aggregate(&adminpb.Type_Aggregate{Aggregator: &adminpb.Type_Aggregate_HllppUniqueCount{HllppUniqueCount: &adminpb.Type_Aggregate_HyperLogLogPlusPlusUniqueCount{}}})
	type request = adminpb.CreateTableRequest
	for _, test := range []struct {
		spoil   func(*request)
		code    codes.Code
		mention string
	}{
		{func(r *request) { r.TableId = tb.id }, codes.AlreadyExists, tb.name},
		{func(r *request) { r.TableId = strings.Repeat("t", 51) }, codes.InvalidArgument, "1 to 50"},
		{func(r *request) { r.TableId = "-t" }, codes.InvalidArgument, "table id"},
		{func(r *request) { r.Parent = "projects/p" }, codes.InvalidArgument, "projects/P/instances/I"},
		{func(r *request) { r.Parent = "projects/p/instances/-" }, codes.InvalidArgument, "every instance"},
		{splitAt("a", ""), codes.InvalidArgument, "initial split 1"},
		{func(r *request) { r.Table.ChangeStreamConfig = &adminpb.ChangeStreamConfig{} }, codes.Unimplemented, "change streams"},
		{func(r *request) { r.Table.ColumnFamilies = map[string]*adminpb.ColumnFamily{"u": hll} }, codes.Unimplemented, "HLL"},
	} {
		spoiled := &request{Parent: instance, TableId: "new", Table: &adminpb.Table{}}
		test.spoil(spoiled)
		expectCode(t, errOf(tb.tables.CreateTable(t.Context(), spoiled)), test.code, test.mention)
	}
	expectCode(t, errOf(tb.admin.TableInfo(t.Context(), "new")), codes.NotFound, "does not exist")
}

func testBadFamilies(t *testing.T, tb *table) {
	young := &adminpb.ColumnFamily{GcRule: &adminpb.GcRule{Rule: &adminpb.GcRule_MaxAge{MaxAge: durationpb.New(time.Microsecond)}}}
	wide := &adminpb.ColumnFamily{GcRule: &adminpb.GcRule{Rule: &adminpb.GcRule_Union_{
		Union: &adminpb.GcRule_Union{Rules: slices.Repeat([]*adminpb.GcRule{keepVersions(1).GetGcRule()}, 200)},
	}}}
	tb.put("r", set("g", "q", 0, "v"))
	for _, test := range []struct {
		bad     *modification
		code    codes.Code
		mention string
	}{
		{createFamily("f", nil), codes.AlreadyExists, `"f"`},
		{createFamily("a:b", nil), codes.InvalidArgument, "1 to 64"},
		{createFamily("h", keepVersions(0)), codes.InvalidArgument, "at least 1 version"},
		{createFamily("h", young), codes.InvalidArgument, "at least 1 ms"},
		{createFamily("h", wide), codes.InvalidArgument, "the limit is 500"},
		{updateFamily("g", keepVersions(1)), codes.NotFound, `"g"`},
		{updateFamily("sum", &adminpb.ColumnFamily{}, "value_type"), codes.InvalidArgument, "fixed when it was created"},
		{updateFamily("f", nil, "colour"), codes.InvalidArgument, "cannot be updated"},
		{&modification{Id: "f"}, codes.InvalidArgument, "neither creates"},
	} {
		expectCode(t, errOf(tb.modifyFamilies(dropFamily("g"), test.bad)), test.code, test.mention)
	}
	tb.expect(nil, "r g:q@0=v")
}

func testProtection(t *testing.T, tb *table) {
	ctx := t.Context()
	tb.put("r", set("f", "q", 0, "v"))
	testutil.Must(t, tb.admin.UpdateTableWithDeletionProtection(ctx, tb.id, bigtable.Protected))
	testutil.Must(t, tb.admin.UpdateTableDisableChangeStream(ctx, tb.id))
	expectCode(t, tb.admin.DeleteTable(ctx, tb.id), codes.FailedPrecondition, "protected")
	expectCode(t, tb.admin.DeleteColumnFamily(ctx, tb.id, "f"), codes.FailedPrecondition, "protected")

	operation, err := tb.tables.UpdateTable(ctx, &adminpb.UpdateTableRequest{Table: &adminpb.Table{Name: tb.name}, UpdateMask: mask("deletion_protection")})
	testutil.Must(t, err)
	tb.expectOperation(operation)
	testutil.Must(t, tb.admin.DeleteTable(ctx, tb.id))
	expectCode(t, tb.mutate("r", set("f", "q", 0, "v")), codes.NotFound, "does not exist")
	tb.newTable(t, func(request *adminpb.CreateTableRequest) { request.TableId = tb.id }).expect(nil)
}

// expectOperation checks that an operation is done, and can be fetched again by its name.
func (tb *table) expectOperation(operation *longrunningpb.Operation) {
	tb.t.Helper()
	fetched, err := longrunningpb.NewOperationsClient(tb.conn).GetOperation(tb.t.Context(), &longrunningpb.GetOperationRequest{Name: operation.GetName()})
	testutil.Must(tb.t, err)
	want, wantErr := operation.GetResponse().UnmarshalNew()
	got, gotErr := fetched.GetResponse().UnmarshalNew()
	if !operation.GetDone() || !fetched.GetDone() || wantErr != nil || gotErr != nil || !proto.Equal(got, want) {
		tb.t.Errorf("%v was fetched as %v", operation, fetched)
	}
}

func testPagedListing(t *testing.T, tb *table) {
	const parent = "projects/p/instances/paged"
	for _, name := range [][2]string{{parent, "c"}, {parent, "a"}, {parent, "e"}, {parent, "b"}, {parent + "2", "x"}} {
		testutil.Must(t, errOf(tb.tables.CreateTable(t.Context(), &adminpb.CreateTableRequest{Parent: name[0], TableId: name[1]})))
	}
	var pages []string
	for request := (&adminpb.ListTablesRequest{Parent: parent, PageSize: 2}); len(pages) == 0 || request.PageToken != ""; {
		response, err := tb.tables.ListTables(t.Context(), request)
		testutil.Must(t, err)
		page := ""
		for _, listed := range response.GetTables() {
			page += strings.TrimPrefix(listed.GetName(), parent+"/tables/")
			testutil.Must(t, errOf(tb.tables.DeleteTable(t.Context(), &adminpb.DeleteTableRequest{Name: listed.GetName()})))
		}
		pages, request.PageToken = append(pages, page), response.GetNextPageToken()
	}
	if !slices.Equal(pages, []string{"ab", "ce"}) {
		t.Errorf("got pages %q", pages)
	}
	expectCode(t, errOf(tb.tables.ListTables(t.Context(), &adminpb.ListTablesRequest{Parent: parent, PageSize: -1})), codes.InvalidArgument, "negative")
	expectCode(t, errOf(tb.tables.ListTables(t.Context(), &adminpb.ListTablesRequest{Parent: parent, PageToken: "made-up"})), codes.InvalidArgument, "page token")
}

func testDropRows(t *testing.T, tb *table) {
	for _, row := range []string{"a", "a\xff", "a\xff\xff", "b", "\xff", "\xff\x00"} {
		tb.put(row, set("f", "", 5000, ""))
	}
	expectCode(t, tb.dropPrefix(""), codes.InvalidArgument, "prefix has 0 bytes")
	expectCode(t, errOf(tb.tables.DropRowRange(t.Context(), &adminpb.DropRowRangeRequest{Name: tb.name})), codes.InvalidArgument, "needs a row key prefix")
	testutil.Must(t, errOf(tb.tables.DropRowRange(t.Context(), &adminpb.DropRowRangeRequest{Name: tb.name, Target: &adminpb.DropRowRangeRequest_DeleteAllDataFromTable{}})))
	testutil.Must(t, tb.dropPrefix("a\xff"))
	testutil.Must(t, tb.dropPrefix("\xff"))
	tb.expect(nil, "a f:@5000=", "b f:@5000=")
	testutil.Must(t, tb.admin.DropAllRows(t.Context(), tb.id))
	tb.put("b", set("f", "", 1000, "older"))
	tb.expect(nil, "b f:@1000=older")
}

func testOtherRPCs(t *testing.T, tb *table) {
	ctx := t.Context()
	testutil.Must(t, tb.client.PingAndWarm(ctx))
	expectCode(t, errOf(tb.data.PrepareQuery(ctx, &pb.PrepareQueryRequest{})), codes.Unimplemented, "")
	expectCode(t, errOf(tb.admin.TableIAM(tb.id).Policy(ctx)), codes.Unimplemented, "")
	expectCode(t, errOf(tb.client.OpenAuthorizedView(tb.id, "v").ReadRow(ctx, "r")), codes.Unimplemented, "authorized views")
	reflection, err := grpc_reflection_v1.NewServerReflectionClient(tb.conn).ServerReflectionInfo(ctx)
	testutil.Must(t, err)
	testutil.Must(t, reflection.Send(&grpc_reflection_v1.ServerReflectionRequest{MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_ListServices{}}))
	if services, err := reflection.Recv(); !strings.Contains(services.String(), "google.bigtable.v2.Bigtable") {
		t.Errorf("reflection lists %v, %v", services, err)
	}
	testutil.Must(t, reflection.CloseSend())
}

func testGCRules(t *testing.T, federation *nodetest.Federation, tb *table) {
	hour, two := bigtable.MaxAgePolicy(time.Hour), bigtable.MaxVersionsPolicy(2)
	now := time.Now().UnixMilli() * 1000
	recent, old := []int64{now, now - 1000, now - 2000}, []int64{3000, 2000, 1000}
	var want []string
	for _, test := range []struct {
		family              string
		policy              bigtable.GCPolicy
		keptRecent, keptOld int
	}{
		{"age", hour, 3, 0}, {"versions", two, 2, 2},
		{"union", bigtable.UnionPolicy(hour, two), 2, 0}, {"intersection", bigtable.IntersectionPolicy(hour, two), 3, 2},
	} {
		testutil.Must(t, tb.admin.CreateColumnFamilyWithConfig(t.Context(), tb.id, test.family, bigtable.Family{GCPolicy: test.policy}))
		for i := range old {
			tb.put("r", set(test.family, "new", recent[i], ""), set(test.family, "old", old[i], ""))
		}
		for _, kept := range recent[:test.keptRecent] {
			want = append(want, fmt.Sprintf("r %s:new@%d=", test.family, kept))
		}
		for _, kept := range old[:test.keptOld] {
			want = append(want, fmt.Sprintf("r %s:old@%d=", test.family, kept))
		}
	}
	compact(t, federation, tb)
	tb.expect(nil, want...)
}

func testSamples(t *testing.T, federation *nodetest.Federation, tb *table) {
	tb = tb.newTable(t, splitAt("m", "d", "m", "t"))
	for _, row := range []string{"a", "e", "n", "u"} {
		tb.put(row, set("f", "q", 0, "v"))
	}
	compact(t, federation, tb)
	for want, bounds := range map[string]*pb.RowRange{"d,m,t,": nil, "m,p": closedRange("d", "p"), "m": closedRange("e", "m"), "f": closedRange("f", "f")} {
		samples, err := tb.sample(bounds)
		testutil.Must(t, err)
		var rows []string
		for i, sample := range samples {
			if rows = append(rows, string(sample.GetRowKey())); i > 0 && sample.GetOffsetBytes() <= samples[i-1].GetOffsetBytes() {
				t.Errorf("the offsets of %v do not rise", samples)
			}
		}
		if got := strings.Join(rows, ","); got != want {
			t.Errorf("sampled %q, want %q", got, want)
		}
	}
}

func testConsistency(t *testing.T, federation *nodetest.Federation, tb *table) {
	ctx := t.Context()
	tb.put("r", set("f", "q", 0, "v"))
	testutil.Must(t, tb.admin.WaitForReplication(ctx, tb.id))
	token, err := tb.tables.GenerateConsistencyToken(ctx, &adminpb.GenerateConsistencyTokenRequest{Name: tb.name})
	testutil.Must(t, err)
	request := &adminpb.CheckConsistencyRequest{
		Name: tb.name, ConsistencyToken: token.GetConsistencyToken(),
		Mode: &adminpb.CheckConsistencyRequest_DataBoostReadLocalWrites{DataBoostReadLocalWrites: &adminpb.DataBoostReadLocalWrites{}},
	}
	check, err := tb.tables.CheckConsistency(ctx, request)
	if stored := federation.State().Locate(tb.record(federation).ID, "r").View; err != nil || (check.GetConsistent() && len(stored) == 0) {
		t.Errorf("with the write in no segment: %v, %v", check, err)
	}
	compact(t, federation, tb)
	if check, err := tb.tables.CheckConsistency(ctx, request); err != nil || !check.GetConsistent() {
		t.Errorf("after a flush: %v, %v", check, err)
	}
	request.Name = tb.newTable(t).name
	expectCode(t, errOf(tb.tables.CheckConsistency(ctx, request)), codes.InvalidArgument, "not generated for table")
}

func TestHealthFollowsTheNode(t *testing.T) {
	federation, e := startNode(t)
	health := grpc_health_v1.NewHealthClient(e.conn)
	expectCode(t, errOf(health.Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: "absent"})), codes.NotFound, "absent")
	if check, err := health.Check(t.Context(), &grpc_health_v1.HealthCheckRequest{}); check.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Errorf("health is %v, %v", check, err)
	}
	var stopping sync.WaitGroup
	defer stopping.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	watch, err := health.Watch(ctx, &grpc_health_v1.HealthCheckRequest{Service: "google.bigtable.v2.Bigtable"})
	testutil.Must(t, err)
	if first, err := watch.Recv(); first.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Fatalf("health is %v, %v", first, err)
	}
	stopping.Go(func() {
		if err := federation.Nodes[0].Close(); err != nil {
			t.Error(err)
		}
	})
	if second, err := watch.Recv(); second.GetStatus() != grpc_health_v1.HealthCheckResponse_NOT_SERVING {
		t.Errorf("while the node stops, health is %v, %v", second, err)
	}
}

func TestAppProfiles(t *testing.T) {
	_, e := startNode(t)
	ctx, tb := t.Context(), e.newTable(t)
	const name = instance + "/appProfiles/app"
	write := func(profile string) error {
		return errOf(e.data.MutateRow(ctx, &pb.MutateRowRequest{TableName: tb.name, AppProfileId: profile, RowKey: []byte("r"), Mutations: []*pb.Mutation{deleteRow()}}))
	}
	transact := func() error {
		return errOf(e.data.ReadModifyWriteRow(ctx, &pb.ReadModifyWriteRowRequest{
			TableName: tb.name, AppProfileId: "app", RowKey: []byte("r"), Rules: []*pb.ReadModifyWriteRule{increment("f", "n", 1)},
		}))
	}
	routing := func(transactional bool) *adminpb.AppProfile {
		return &adminpb.AppProfile{Name: name, RoutingPolicy: &adminpb.AppProfile_SingleClusterRouting_{
			SingleClusterRouting: &adminpb.AppProfile_SingleClusterRouting{ClusterId: "c", AllowTransactionalWrites: transactional},
		}}
	}
	expectCode(t, write("app"), codes.NotFound, name)
	testutil.Must(t, write("default"))
	expectCode(t, errOf(e.instances.CreateAppProfile(ctx, &adminpb.CreateAppProfileRequest{Parent: instance, AppProfileId: "app"})), codes.InvalidArgument, "routing policy")
	created, err := e.instances.CreateAppProfile(ctx, &adminpb.CreateAppProfileRequest{Parent: instance, AppProfileId: "app", AppProfile: routing(false)})
	testutil.Must(t, errors.Join(err, write("app")))
	expectCode(t, transact(), codes.FailedPrecondition, "allow_transactional_writes")

	update := &adminpb.UpdateAppProfileRequest{AppProfile: routing(true), UpdateMask: mask("single_cluster_routing.allow_transactional_writes")}
	update.AppProfile.Etag = created.GetEtag()
	operation, err := e.instances.UpdateAppProfile(ctx, update)
	testutil.Must(t, errors.Join(err, transact()))
	tb.expectOperation(operation)
	expectCode(t, errOf(e.instances.UpdateAppProfile(ctx, update)), codes.Aborted, "etag")

	boost := routing(false)
	boost.Isolation = &adminpb.AppProfile_DataBoostIsolationReadOnly_{DataBoostIsolationReadOnly: &adminpb.AppProfile_DataBoostIsolationReadOnly{}}
	testutil.Must(t, errOf(e.instances.UpdateAppProfile(ctx, &adminpb.UpdateAppProfileRequest{AppProfile: boost})))
	expectCode(t, write("app"), codes.FailedPrecondition, "read-only")
	testutil.Must(t, errOf(tb.read(&pb.ReadRowsRequest{AppProfileId: "app"})))

	listed, err := e.instances.ListAppProfiles(ctx, &adminpb.ListAppProfilesRequest{Parent: "projects/p/instances/-"})
	if all := listed.GetAppProfiles(); err != nil || len(all) != 3 || all[0].GetDataBoostIsolationReadOnly() == nil || all[2].GetName() != instance+"/appProfiles/eventual" {
		t.Errorf("listed %v, %v", listed, err)
	}
	expectCode(t, errOf(e.instances.DeleteAppProfile(ctx, &adminpb.DeleteAppProfileRequest{Name: instance + "/appProfiles/eventual"})), codes.FailedPrecondition, "built in")
	testutil.Must(t, errOf(e.instances.DeleteAppProfile(ctx, &adminpb.DeleteAppProfileRequest{Name: name})))
	expectCode(t, write("app"), codes.NotFound, name)
}

// Google's client parses these responses, and is strict about some of their fields.
func testInstances(t *testing.T, tb *table) {
	ctx := t.Context()
	client, err := bigtable.NewInstanceAdminClient(ctx, nodetest.Project,
		option.WithGRPCConn(tb.conn), option.WithEndpoint(tb.conn.Target()), option.WithoutAuthentication(), option.WithTelemetryDisabled())
	testutil.Must(t, err)
	if instances, err := client.Instances(ctx); err != nil || len(instances) == 0 || instances[0].Name != nodetest.Instance {
		t.Errorf("listed %v, %v", instances, err)
	}
	if clusters, err := client.Clusters(ctx, "unused"); err != nil || len(clusters) != 1 || clusters[0].ServeNodes != 1 || clusters[0].Zone != "local" {
		t.Errorf("listed %v, %v", clusters, err)
	}
	testutil.Must(t, errors.Join(
		errOf(client.InstanceInfo(ctx, "unused")), errOf(client.GetCluster(ctx, "unused", "any")), errOf(tb.admin.EncryptionInfo(ctx, tb.id)),
		errOf(client.CreateAppProfile(ctx, bigtable.ProfileConf{InstanceID: "other", ProfileID: "app", RoutingConfig: &bigtable.MultiClusterRoutingUseAnyConfig{}})),
		client.UpdateAppProfile(ctx, "other", "app", bigtable.ProfileAttrsToUpdate{Description: "changed", Isolation: &bigtable.StandardIsolation{Priority: bigtable.AppProfilePriorityLow}}),
	))
	profile, err := client.GetAppProfile(ctx, "other", "app")
	if err != nil || profile.GetDescription() != "changed" || profile.GetMultiClusterRoutingUseAny() == nil || profile.GetStandardIsolation() == nil {
		t.Errorf("got %v, %v", profile, err)
	}
}
