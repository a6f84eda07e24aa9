package importexport

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/query/mutation"
	"github.com/spillway-db/spillway/internal/tools/rowfile"
)

const (
	// maxValueBytes leaves room in a write for the longest row key and qualifier.
	maxValueBytes = mutation.MaxRowBytes - 64<<10
	// maxNewFamilies keeps a file whose columns are mixed up from making a family of every value.
	maxNewFamilies = 100

	aggregateBytes = 8
)

// target is the table that an import writes to, and what the file needs of it.
type target struct {
	conn   grpc.ClientConnInterface
	name   string
	create bool

	exists, micros bool
	// families are those that the table had before the import.
	families map[string]*adminpb.ColumnFamily
	// added says, for each family that the import adds, whether it has been created yet.
	added map[string]bool
}

func openTarget(ctx context.Context, conn grpc.ClientConnInterface, name string, create bool) (*target, error) {
	t := &target{conn: conn, name: name, create: create, added: make(map[string]bool)}
	table, err := adminpb.NewBigtableTableAdminClient(conn).GetTable(ctx, &adminpb.GetTableRequest{Name: name})
	switch {
	case err == nil:
		t.exists, t.micros, t.families = true, table.GetGranularity() == adminpb.Table_MICROS, table.GetColumnFamilies()
	case status.Code(err) != codes.NotFound:
		return nil, err
	case !create:
		return nil, fmt.Errorf("table %s does not exist; --create makes it", name)
	}
	return t, nil
}

// columnSample collects qualifiers by family.
type columnSample map[string][]string

func (columnSample) commit(string) error { return nil }
func (columnSample) reset() error        { return nil }

func (s columnSample) cell(c rowfile.Cell) error {
	if !slices.Contains(s[c.Family], c.Qualifier) {
		s[c.Family] = append(s[c.Family], c.Qualifier)
	}
	return nil
}

// sampleColumns returns every family, with the qualifiers that the table's first rows have in it.
func (t *target) sampleColumns(ctx context.Context) (columnSample, error) {
	const rows, cellsPerRow = 20, 500
	sample := make(columnSample, len(t.families))
	for family := range t.families {
		sample[family] = nil
	}
	if !t.exists {
		return sample, nil
	}
	request := &bigtablepb.ReadRowsRequest{TableName: t.name, RowsLimit: rows, Filter: &bigtablepb.RowFilter{
		Filter: &bigtablepb.RowFilter_Chain_{Chain: &bigtablepb.RowFilter_Chain{Filters: []*bigtablepb.RowFilter{
			newestVersions(1),
			{Filter: &bigtablepb.RowFilter_CellsPerRowLimitFilter{CellsPerRowLimitFilter: cellsPerRow}},
			{Filter: &bigtablepb.RowFilter_StripValueTransformer{StripValueTransformer: true}},
		}}},
	}}
	return sample, retry(ctx, func() (bool, error) { return false, readRows(ctx, t.conn, request, sample) })
}

// admit checks that the table can take a cell, or can be made to.
func (t *target) admit(c rowfile.Cell) error {
	_, added := t.added[c.Family]
	switch {
	case len(c.Value) > maxValueBytes:
		return fmt.Errorf("the value has %d bytes; the limit is %d", len(c.Value), maxValueBytes)
	case t.isAggregate(c.Family) && len(c.Value) != aggregateBytes:
		return fmt.Errorf("column family %q is an aggregate, whose values are %d big-endian bytes, and %.20q is not", c.Family, aggregateBytes, c.Value)
	case t.families[c.Family] != nil || added:
	case !t.create:
		return fmt.Errorf("the table has no column family %q, only %.64q; --create adds it", c.Family, slices.Sorted(maps.Keys(t.families)))
	case len(t.added) == maxNewFamilies:
		return fmt.Errorf("%q would be one more than the %d column families that an import may add", c.Family, maxNewFamilies)
	default:
		if err := t.checkSpelling(c.Family); err != nil {
			return err
		}
		t.added[strings.Clone(c.Family)] = false
	}
	return t.admitTimestamp(c.Timestamp)
}

// checkSpelling refuses to add a family whose name may be a slip for one that the table has.
func (t *target) checkSpelling(family string) error {
	for existing := range t.families {
		if strings.EqualFold(existing, family) {
			return fmt.Errorf("the table has column family %q but not %q; if both are meant, add the second to the table first", existing, family)
		}
	}
	return nil
}

func (t *target) admitTimestamp(timestamp int64) error {
	if timestamp == rowfile.NoTimestamp || timestamp%1000 == 0 || t.micros {
		return nil
	}
	if t.exists {
		return fmt.Errorf("timestamp %d counts microseconds, and is finer than the table's milliseconds; import from a file into a new table with --create to keep it", timestamp)
	}
	t.micros = true
	return nil
}

func (t *target) isAggregate(family string) bool {
	return t.families[family].GetValueType().GetAggregateType() != nil
}

// prepare creates whatever the cells admitted so far need.
func (t *target) prepare(ctx context.Context) error {
	admin := adminpb.NewBigtableTableAdminClient(t.conn)
	if !t.exists {
		parent, id, _ := strings.Cut(t.name, "/tables/")
		table := &adminpb.Table{}
		if t.micros {
			table.Granularity = adminpb.Table_MICROS
		}
		// Imports of several files may be running side by side.
		if _, err := admin.CreateTable(ctx, &adminpb.CreateTableRequest{Parent: parent, TableId: id, Table: table}); !isDone(err) {
			return fmt.Errorf("create the table: %w", err)
		}
		t.exists = true
	}
	for _, family := range slices.Sorted(maps.Keys(t.added)) {
		if t.added[family] {
			continue
		}
		_, err := admin.ModifyColumnFamilies(ctx, &adminpb.ModifyColumnFamiliesRequest{
			Name: t.name,
			Modifications: []*adminpb.ModifyColumnFamiliesRequest_Modification{
				{Id: family, Mod: &adminpb.ModifyColumnFamiliesRequest_Modification_Create{Create: &adminpb.ColumnFamily{}}},
			},
		})
		if !isDone(err) {
			return fmt.Errorf("create column family %q: %w", family, err)
		}
		t.added[family] = true
	}
	return nil
}

func isDone(err error) bool { return err == nil || status.Code(err) == codes.AlreadyExists }

// keepsOldCells reports whether a family was there before the import, and never expires cells by age.
func (t *target) keepsOldCells(family string) bool {
	return t.families[family] != nil && !limitsAge(t.families[family].GetGcRule())
}

func limitsAge(rule *adminpb.GcRule) bool {
	return rule.GetMaxAge() != nil ||
		slices.ContainsFunc(rule.GetUnion().GetRules(), limitsAge) || slices.ContainsFunc(rule.GetIntersection().GetRules(), limitsAge)
}
