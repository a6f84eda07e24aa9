package metadata

import (
	"reflect"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

// Table is a table's name and schema.
type Table struct {
	ID cell.TableID `cbor:"1,keyasint"`
	// Name is the whole resource name: projects/P/instances/I/tables/T.
	Name string `cbor:"2,keyasint"`
	// Version is the revision of the last change to the schema.
	Version Revision  `cbor:"3,keyasint"`
	Created time.Time `cbor:"4,keyasint"`
	// Families is in order of id. LastFamily is the highest id ever given out.
	Families   []Family      `cbor:"5,keyasint,omitempty"`
	LastFamily cell.FamilyID `cbor:"6,keyasint,omitempty"`
	// Micros says that timestamps may be finer than milliseconds.
	Micros    bool `cbor:"7,keyasint,omitempty"`
	Protected bool `cbor:"8,keyasint,omitempty"`
	// Restored is the backup that the table was made from.
	Restored *BackupInfo `cbor:"9,keyasint,omitempty"`
	// Pruned is when a family was last dropped or given another GC rule, in microseconds since the
	// Unix epoch. Older segments may hold values that a merge would now discard.
	Pruned int64 `cbor:"20,keyasint,omitempty"`
}

// Family is a column family.
type Family struct {
	ID   cell.FamilyID `cbor:"1,keyasint"`
	Name string        `cbor:"2,keyasint"`
	GC   *GCRule       `cbor:"3,keyasint,omitempty"`
	// ValueType is a google.bigtable.admin.v2.Type in wire form, or empty.
	ValueType []byte `cbor:"4,keyasint,omitempty"`
}

// GCRule says which values a merge may discard. At most one field is set.
type GCRule struct {
	MaxVersions  int           `cbor:"1,keyasint,omitempty"`
	MaxAge       time.Duration `cbor:"2,keyasint,omitempty"`
	Union        []GCRule      `cbor:"3,keyasint,omitempty"`
	Intersection []GCRule      `cbor:"4,keyasint,omitempty"`
}

// Expires reports whether the rule discards a value of the given age that has newer versions above
// it. A nil rule discards nothing.
func (r *GCRule) Expires(newer int, age time.Duration) bool {
	switch {
	case r == nil:
		return false
	case r.MaxVersions > 0:
		return newer >= r.MaxVersions
	case r.MaxAge > 0:
		return age > r.MaxAge
	case len(r.Intersection) > 0:
		return !slices.ContainsFunc(r.Intersection, func(part GCRule) bool { return !part.Expires(newer, age) })
	default:
		return slices.ContainsFunc(r.Union, func(part GCRule) bool { return part.Expires(newer, age) })
	}
}

// Range returns all of the table's rows.
func (t *Table) Range() partition.Range { return partition.Range{Table: t.ID} }

// Family returns the family with the id, or nil if it was dropped.
func (t *Table) Family(id cell.FamilyID) *Family {
	for i := range t.Families {
		if t.Families[i].ID == id {
			return &t.Families[i]
		}
	}
	return nil
}

// FamilyNamed returns the family with the name, or nil.
func (t *Table) FamilyNamed(name string) *Family {
	for i := range t.Families {
		if t.Families[i].Name == name {
			return &t.Families[i]
		}
	}
	return nil
}

// CreateTable makes a table and its first partitions. Result.ID is the table's id.
type CreateTable struct {
	// Table's ID, Version and Created are filled in, and so are the ids of its families.
	Table Table `cbor:"1,keyasint"`
	// Splits ascend, and Owners has one entry more.
	Splits []string    `cbor:"2,keyasint,omitempty"`
	Owners []ServiceID `cbor:"3,keyasint"`
}

func (c *CreateTable) decide(t *txn) error {
	table, err := t.newTable(c.Table)
	if err != nil {
		return err
	}
	ranges, err := table.Range().Cut(c.Splits)
	if err != nil || len(ranges) != len(c.Owners) {
		return refuse(ErrInvalid, "the initial splits must ascend, and each range needs an owner")
	}
	for i, rows := range ranges {
		if err := t.grant(rows, c.Owners[i], nil); err != nil {
			return err
		}
	}
	return nil
}

func (t *txn) newTable(table Table) (*Table, error) {
	if t.state.TableNamed(table.Name) != nil {
		return nil, refuse(ErrExists, "table %s already exists", table.Name)
	}
	t.change.Header.LastTable++
	table.ID, table.Version, table.Created = t.change.Header.LastTable, t.revision(), t.now
	if err := table.numberFamilies(); err != nil {
		return nil, err
	}
	t.result.ID = uint64(table.ID)
	t.change.Tables.put(&table)
	return &table, nil
}

// grant makes a partition of a new table.
func (t *txn) grant(rows partition.Range, owner ServiceID, view partition.View) error {
	if t.state.Service(owner) == nil {
		return refuse(ErrConflict, "data service %d does not exist", owner)
	}
	created := &Partition{
		ID: PartitionID(t.newID()), Range: rows, Owner: owner, Epoch: 1, Grant: t.revision(), View: view, Reshaped: t.now,
	}
	if rows.Start != "" {
		created.Boundary = Boundary{Cause: ByRequest, Drawn: t.now}
	}
	t.putPartition(created)
	return nil
}

// numberFamilies gives an id to each family that has none.
func (t *Table) numberFamilies() error {
	t.Families = slices.Clone(t.Families)
	previous := cell.SystemFamily
	for i := range t.Families {
		family := &t.Families[i]
		if family.ID == cell.SystemFamily {
			t.LastFamily++
			family.ID = t.LastFamily
		}
		if family.ID <= previous || family.ID > t.LastFamily || t.FamilyNamed(family.Name) != family {
			return refuse(ErrInvalid, "column family %q is repeated or out of order", family.Name)
		}
		previous = family.ID
	}
	return nil
}

// UpdateTable replaces a table's schema, if its Version is still the current one. New families come
// last, without ids.
type UpdateTable struct {
	Table Table `cbor:"1,keyasint"`
}

func (c *UpdateTable) decide(t *txn) error {
	table, current := c.Table, t.state.Table(c.Table.ID)
	switch {
	case current == nil:
		return refuse(ErrNotFound, "table %s does not exist", table.Name)
	case current.Version != table.Version:
		return refuse(ErrConflict, "the schema of %s has changed", current.Name)
	}
	for _, family := range table.Families {
		if family.ID != cell.SystemFamily && current.Family(family.ID) == nil {
			return refuse(ErrInvalid, "column family %q would reuse an id", family.Name)
		}
	}
	table.Name, table.Created, table.LastFamily = current.Name, current.Created, current.LastFamily
	table.Version, table.Pruned = t.revision(), current.Pruned
	for _, before := range current.Families {
		if after := table.Family(before.ID); after == nil || (after.GC != nil && !reflect.DeepEqual(after.GC, before.GC)) {
			table.Pruned = t.now.UnixMicro()
		}
	}
	if err := table.numberFamilies(); err != nil {
		return err
	}
	t.change.Tables.put(&table)
	return nil
}

// DeleteTable removes a table and its partitions. Attempts on them fail when they try to commit.
type DeleteTable struct {
	Name string `cbor:"1,keyasint"`
}

func (c *DeleteTable) decide(t *txn) error {
	table := t.state.TableNamed(c.Name)
	switch {
	case table == nil:
		return refuse(ErrNotFound, "table %s does not exist", c.Name)
	case table.Protected:
		return refuse(ErrPrecondition, "table %s is protected against deletion", c.Name)
	}
	for doomed := range t.state.Partitions(table.Range()) {
		t.deletePartition(doomed)
	}
	t.change.Tables.delete(table.ID)
	return nil
}
