package bigtableapi

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/longrunning/autogen/longrunningpb"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// maxInitialSplits bounds the size of one change to the metadata index.
const maxInitialSplits = 10_000

// tableAdmin is the google.bigtable.admin.v2.BigtableTableAdmin service.
type tableAdmin struct {
	adminpb.UnimplementedBigtableTableAdminServer
	*backend
	// schemaTurn is a lock that a request can stop waiting for.
	schemaTurn chan struct{}
}

func (b *backend) currentTable(ctx context.Context, name string) (*metadata.Table, error) {
	return findCurrent(ctx, b, tables, name, (*metadata.State).TableNamed)
}

func (a *tableAdmin) CreateTable(ctx context.Context, request *adminpb.CreateTableRequest) (*adminpb.Table, error) {
	name, err := tables.name(instances, request.GetParent(), request.GetTableId())
	if err != nil {
		return nil, err
	}
	table, err := parseTable(name, request.GetTable())
	if err != nil {
		return nil, err
	}
	splits, err := parseSplits(request.GetInitialSplits())
	if err != nil {
		return nil, err
	}
	_, err = a.amend(ctx, func(*metadata.State) (metadata.Command, error) {
		owners, err := a.Router.Place(ctx, len(splits)+1)
		return metadata.Command{CreateTable: &metadata.CreateTable{Table: *table, Splits: splits, Owners: owners}}, err
	})
	if err != nil {
		return nil, err
	}
	return a.describeTable(table, adminpb.Table_SCHEMA_VIEW)
}

func parseTable(name string, spec *adminpb.Table) (*metadata.Table, error) {
	for _, field := range slices.Sorted(maps.Keys(unsupportedTableFields)) {
		if err := checkTableField(spec, field); err != nil {
			return nil, err
		}
	}
	table := &metadata.Table{Name: name, Protected: spec.GetDeletionProtection()}
	switch granularity := spec.GetGranularity(); granularity {
	case adminpb.Table_TIMESTAMP_GRANULARITY_UNSPECIFIED, adminpb.Table_MILLIS:
	case adminpb.Table_MICROS:
		table.Micros = true
	default:
		return nil, invalid("timestamp granularity %d is unknown", granularity)
	}
	// Reads return families in the order of their ids, so this makes that order the natural one.
	for _, family := range slices.Sorted(maps.Keys(spec.GetColumnFamilies())) {
		if err := createFamily(table, family, spec.GetColumnFamilies()[family]); err != nil {
			return nil, err
		}
	}
	return table, nil
}

// unsupportedTableFields holds the features that a table may only have turned off.
var unsupportedTableFields = map[string]string{
	"automated_backup_policy": "automated backups",
	"change_stream_config":    "change streams",
	"row_key_schema":          "row key schemas",
	"tiered_storage_config":   "tiered storage",
}

func checkTableField(spec *adminpb.Table, field string) error {
	message := spec.ProtoReflect()
	if message.Has(message.Descriptor().Fields().ByTextName(field)) {
		return unsupported(unsupportedTableFields[field])
	}
	return nil
}

func parseSplits(requested []*adminpb.CreateTableRequest_Split) ([]string, error) {
	if len(requested) > maxInitialSplits {
		return nil, invalid("the table has %d initial splits; the limit is %d", len(requested), maxInitialSplits)
	}
	splits := make([]string, len(requested))
	for i, split := range requested {
		if splits[i] = string(split.GetKey()); splits[i] == "" || len(splits[i]) > cell.MaxRowKeySize {
			return nil, invalid("initial split %d has %d bytes; a row key has from 1 to %d", i, len(splits[i]), cell.MaxRowKeySize)
		}
	}
	slices.Sort(splits)
	return slices.Compact(splits), nil
}

func (a *tableAdmin) GetTable(ctx context.Context, request *adminpb.GetTableRequest) (*adminpb.Table, error) {
	table, err := a.currentTable(ctx, request.GetName())
	if err != nil {
		return nil, err
	}
	return a.describeTable(table, cmp.Or(request.GetView(), adminpb.Table_SCHEMA_VIEW))
}

func (a *tableAdmin) ListTables(ctx context.Context, request *adminpb.ListTablesRequest) (*adminpb.ListTablesResponse, error) {
	if err := instances.check(request.GetParent()); err != nil {
		return nil, err
	}
	state, err := a.current(ctx)
	if err != nil {
		return nil, err
	}
	visible := func(yield func(*metadata.Table) bool) {
		state.Tables(tables.listPrefix(request.GetParent()))(func(t *metadata.Table) bool { return !auth.Sees(ctx, t.Name) || yield(t) })
	}
	found, next, err := page(request, visible, func(t *metadata.Table) string { return t.Name })
	if err != nil {
		return nil, err
	}
	response := &adminpb.ListTablesResponse{Tables: make([]*adminpb.Table, len(found)), NextPageToken: next}
	for i, table := range found {
		if response.Tables[i], err = a.describeTable(table, cmp.Or(request.GetView(), adminpb.Table_NAME_ONLY)); err != nil {
			return nil, err
		}
	}
	return response, nil
}

func (b *backend) describeTable(table *metadata.Table, view adminpb.Table_View) (*adminpb.Table, error) {
	if _, known := adminpb.Table_View_name[int32(view)]; !known {
		return nil, invalid("table view %d is unknown", view)
	}
	described := &adminpb.Table{Name: table.Name}
	if view != adminpb.Table_NAME_ONLY && view != adminpb.Table_SCHEMA_VIEW {
		described.ClusterStates = map[string]*adminpb.Table_ClusterState{clusterID: {ReplicationState: adminpb.Table_ClusterState_READY}}
	}
	if view != adminpb.Table_SCHEMA_VIEW && view != adminpb.Table_FULL {
		return described, nil
	}
	described.DeletionProtection, described.Granularity = table.Protected, adminpb.Table_MILLIS
	if table.Micros {
		described.Granularity = adminpb.Table_MICROS
	}
	if table.Restored != nil {
		described.RestoreInfo = &adminpb.RestoreInfo{
			SourceType: adminpb.RestoreSourceType_BACKUP,
			SourceInfo: &adminpb.RestoreInfo_BackupInfo{BackupInfo: describeBackupInfo(*table.Restored)},
		}
	}
	described.ColumnFamilies = make(map[string]*adminpb.ColumnFamily, len(table.Families))
	for _, family := range table.Families {
		var err error
		if described.ColumnFamilies[family.Name], err = describeFamily(family); err != nil {
			return nil, b.status(err)
		}
	}
	return described, nil
}

func (a *tableAdmin) DeleteTable(ctx context.Context, request *adminpb.DeleteTableRequest) (*emptypb.Empty, error) {
	return a.remove(ctx, tables, request.GetName(), metadata.Command{DeleteTable: &metadata.DeleteTable{Name: request.GetName()}})
}

// remove commits the command that deletes a resource.
func (b *backend) remove(ctx context.Context, kind resource, name string, command metadata.Command) (*emptypb.Empty, error) {
	if err := kind.check(name); err != nil {
		return nil, err
	}
	_, err := b.commit(ctx, command)
	return &emptypb.Empty{}, b.status(err)
}

func (a *tableAdmin) UpdateTable(ctx context.Context, request *adminpb.UpdateTableRequest) (*longrunningpb.Operation, error) {
	started, spec, paths := time.Now(), request.GetTable(), request.GetUpdateMask().GetPaths()
	if len(paths) == 0 {
		return nil, invalid("the update mask is empty")
	}
	for _, path := range paths {
		if err := checkTableUpdate(spec, path); err != nil {
			return nil, err
		}
	}
	table, err := a.editTable(ctx, spec.GetName(), func(table *metadata.Table) error {
		if slices.Contains(paths, "deletion_protection") {
			table.Protected = spec.GetDeletionProtection()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return a.tableOperation(operationID{table.Name, updateOperation, started, time.Now()}, table)
}

func checkTableUpdate(spec *adminpb.Table, path string) error {
	switch field, _, _ := strings.Cut(path, "."); {
	case path == "deletion_protection":
		return nil
	case field == "column_families":
		return unsupported("changing column families with UpdateTable; use ModifyColumnFamilies")
	case unsupportedTableFields[field] != "":
		return checkTableField(spec, field)
	default:
		return invalid("table field %.80q cannot be updated", path)
	}
}

// editTable applies edit to a copy of the table's current schema, and commits the outcome.
func (a *tableAdmin) editTable(ctx context.Context, name string, edit func(*metadata.Table) error) (*metadata.Table, error) {
	if err := tables.check(name); err != nil {
		return nil, err
	}
	// Taking turns keeps a burst of changes through this node from losing to one another.
	select {
	case a.schemaTurn <- struct{}{}:
		defer func() { <-a.schemaTurn }()
	case <-ctx.Done():
		return nil, a.status(ctx.Err())
	}
	var edited metadata.Table
	_, err := a.amend(ctx, func(state *metadata.State) (metadata.Command, error) {
		table := state.TableNamed(name)
		if table == nil {
			return metadata.Command{}, tables.missing(name)
		}
		edited = *table
		edited.Families = slices.Clone(table.Families)
		err := edit(&edited)
		return metadata.Command{UpdateTable: &metadata.UpdateTable{Table: edited}}, err
	})
	return &edited, err
}

func (a *tableAdmin) DropRowRange(ctx context.Context, request *adminpb.DropRowRangeRequest) (*emptypb.Empty, error) {
	table, err := a.currentTable(ctx, request.GetName())
	if err != nil {
		return nil, err
	}
	rows := table.Range()
	switch target := request.GetTarget().(type) {
	case *adminpb.DropRowRangeRequest_DeleteAllDataFromTable:
		if !target.DeleteAllDataFromTable {
			return &emptypb.Empty{}, nil
		}
	case *adminpb.DropRowRangeRequest_RowKeyPrefix:
		if size := len(target.RowKeyPrefix); size == 0 || size > cell.MaxRowKeySize {
			return nil, invalid("the row key prefix has %d bytes; it must have from 1 to %d", size, cell.MaxRowKeySize)
		}
		rows = partition.Prefix(table.ID, string(target.RowKeyPrefix))
	default:
		return nil, invalid("the request needs a row key prefix, or delete_all_data_from_table")
	}
	return &emptypb.Empty{}, a.status(a.Router.DropRange(ctx, rows))
}
