package tablecmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spillway-db/spillway/internal/api/admin"
)

// DefaultNamespace is where a new table goes if it is given by its bare id.
const DefaultNamespace = "projects/spillway/instances/spillway"

// NewTableName returns the resource name of a table to be made, given that or a bare id.
func NewTableName(table string) string {
	if strings.Contains(table, "/") {
		return table
	}
	return DefaultNamespace + "/tables/" + table
}

// Tables changes and describes schemas. Its methods take whole resource names.
type Tables struct {
	rpc adminpb.BigtableTableAdminClient
}

// NewTables returns Tables that work through conn.
func NewTables(conn grpc.ClientConnInterface) Tables {
	return Tables{adminpb.NewBigtableTableAdminClient(conn)}
}

// Table describes a table.
type Table struct {
	Name      string   `json:"name"`
	Families  []Family `json:"families"`
	Protected bool     `json:"protected"`
}

// Family describes a column family. GC is its rule in words, or empty if it keeps everything.
type Family struct {
	Name string `json:"name"`
	GC   string `json:"gc"`
}

// Retention says which of a family's cells merges may discard: those beyond either limit. Zero is no
// limit.
type Retention struct {
	Versions int32
	Age      time.Duration
}

func (r Retention) family() (*adminpb.ColumnFamily, error) {
	var rules []*adminpb.GcRule
	if r.Versions > 0 {
		rules = append(rules, &adminpb.GcRule{Rule: &adminpb.GcRule_MaxNumVersions{MaxNumVersions: r.Versions}})
	}
	if r.Age > 0 {
		rules = append(rules, &adminpb.GcRule{Rule: &adminpb.GcRule_MaxAge{MaxAge: durationpb.New(r.Age)}})
	}
	switch {
	case r.Versions < 0 || r.Age < 0:
		return nil, errors.New("--max-versions and --max-age must not be negative")
	case len(rules) < 2:
		return &adminpb.ColumnFamily{GcRule: append(rules, nil)[0]}, nil
	default:
		return &adminpb.ColumnFamily{GcRule: &adminpb.GcRule{Rule: &adminpb.GcRule_Union_{Union: &adminpb.GcRule_Union{Rules: rules}}}}, nil
	}
}

// Create makes a table whose families all have one retention.
func (t Tables) Create(ctx context.Context, name string, families []string, keep Retention, splits []string) (Table, error) {
	parent, id, found := strings.Cut(name, "/tables/")
	if !found {
		return Table{}, fmt.Errorf("table %q is neither a bare id nor projects/P/instances/I/tables/T", name)
	}
	family, err := keep.family()
	if err != nil {
		return Table{}, err
	}
	request := &adminpb.CreateTableRequest{Parent: parent, TableId: id, Table: &adminpb.Table{ColumnFamilies: map[string]*adminpb.ColumnFamily{}}}
	for _, id := range families {
		request.Table.ColumnFamilies[id] = family
	}
	for _, text := range splits {
		key, err := parse("split", text)
		if err != nil {
			return Table{}, err
		}
		request.InitialSplits = append(request.InitialSplits, &adminpb.CreateTableRequest_Split{Key: []byte(key)})
	}
	table, err := t.rpc.CreateTable(ctx, request)
	return describe(table), err
}

// List describes the tables of every namespace, in order of name.
func (t Tables) List(ctx context.Context) ([]Table, error) {
	tables := []Table{}
	request := &adminpb.ListTablesRequest{Parent: "projects/-/instances/-", View: adminpb.Table_SCHEMA_VIEW}
	for {
		page, err := t.rpc.ListTables(ctx, request)
		if err != nil {
			return nil, err
		}
		for _, table := range page.GetTables() {
			tables = append(tables, describe(table))
		}
		if request.PageToken = page.GetNextPageToken(); request.PageToken == "" {
			return tables, nil
		}
	}
}

// Describe describes one table.
func (t Tables) Describe(ctx context.Context, name string) (Table, error) {
	table, err := t.rpc.GetTable(ctx, &adminpb.GetTableRequest{Name: name})
	return describe(table), err
}

// CheckColumns refuses a column whose family the table lacks. A read would only find nothing in it.
func (t Tables) CheckColumns(ctx context.Context, name string, columns []string) error {
	if len(columns) == 0 {
		return nil
	}
	table, err := t.rpc.GetTable(ctx, &adminpb.GetTableRequest{Name: name})
	for _, text := range columns {
		wanted, parseErr := parseColumn(text)
		if err = cmp.Or(err, parseErr); err == nil && table.GetColumnFamilies()[wanted.family] == nil {
			return fmt.Errorf("the table has no column family %q, only %q", wanted.family, slices.Sorted(maps.Keys(table.GetColumnFamilies())))
		}
	}
	return err
}

// Delete deletes a table and its rows.
func (t Tables) Delete(ctx context.Context, name string) error {
	_, err := t.rpc.DeleteTable(ctx, &adminpb.DeleteTableRequest{Name: name})
	return err
}

type modification = adminpb.ModifyColumnFamiliesRequest_Modification

// AddFamily adds a column family.
func (t Tables) AddFamily(ctx context.Context, name, id string, keep Retention) (Table, error) {
	family, err := keep.family()
	if err != nil {
		return Table{}, err
	}
	return t.modify(ctx, name, &modification{Id: id, Mod: &adminpb.ModifyColumnFamiliesRequest_Modification_Create{Create: family}})
}

// SetRetention replaces a column family's GC rule.
func (t Tables) SetRetention(ctx context.Context, name, id string, keep Retention) (Table, error) {
	family, err := keep.family()
	if err != nil {
		return Table{}, err
	}
	return t.modify(ctx, name, &modification{Id: id, Mod: &adminpb.ModifyColumnFamiliesRequest_Modification_Update{Update: family}})
}

// DropFamily deletes a column family and its cells.
func (t Tables) DropFamily(ctx context.Context, name, id string) (Table, error) {
	return t.modify(ctx, name, &modification{Id: id, Mod: &adminpb.ModifyColumnFamiliesRequest_Modification_Drop{Drop: true}})
}

func (t Tables) modify(ctx context.Context, name string, change *modification) (Table, error) {
	table, err := t.rpc.ModifyColumnFamilies(ctx, &adminpb.ModifyColumnFamiliesRequest{Name: name, Modifications: []*modification{change}})
	return describe(table), err
}

func describe(table *adminpb.Table) Table {
	described := Table{Name: table.GetName(), Families: []Family{}, Protected: table.GetDeletionProtection()}
	for _, name := range slices.Sorted(maps.Keys(table.GetColumnFamilies())) {
		family := Family{Name: name}
		if rule := table.GetColumnFamilies()[name].GetGcRule(); rule.GetRule() != nil {
			family.GC = admin.GCText(rule)
		}
		described.Families = append(described.Families, family)
	}
	return described
}
