package client

import "cloud.google.com/go/bigtable/apiv2/bigtablepb"

// Mutation is changes to one row. They apply in order, and all or none do.
type Mutation struct {
	row     string
	changes []*bigtablepb.Mutation
}

// Mutate starts a mutation of a row.
func Mutate(row string) *Mutation { return &Mutation{row: row} }

func (m *Mutation) add(change *bigtablepb.Mutation) *Mutation {
	m.changes = append(m.changes, change)
	return m
}

// Set writes a value at the server's time. The value is not copied.
func (m *Mutation) Set(family, qualifier string, value []byte) *Mutation {
	const serverTime = -1
	return m.SetAt(family, qualifier, serverTime, value)
}

// SetAt writes a value at a timestamp in microseconds, which most tables need to be a multiple of 1000.
// The value is not copied.
func (m *Mutation) SetAt(family, qualifier string, timestamp int64, value []byte) *Mutation {
	return m.add(&bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_SetCell_{SetCell: &bigtablepb.Mutation_SetCell{
		FamilyName: family, ColumnQualifier: []byte(qualifier), TimestampMicros: timestamp, Value: value,
	}}})
}

// DeleteColumn deletes every version of a column.
func (m *Mutation) DeleteColumn(family, qualifier string) *Mutation {
	return m.add(&bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_DeleteFromColumn_{DeleteFromColumn: &bigtablepb.Mutation_DeleteFromColumn{
		FamilyName: family, ColumnQualifier: []byte(qualifier),
	}}})
}

// DeleteFamily deletes the row's cells in one family.
func (m *Mutation) DeleteFamily(family string) *Mutation {
	return m.add(&bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_DeleteFromFamily_{DeleteFromFamily: &bigtablepb.Mutation_DeleteFromFamily{
		FamilyName: family,
	}}})
}

// DeleteRow deletes all the row's cells.
func (m *Mutation) DeleteRow() *Mutation {
	return m.add(&bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_DeleteFromRow_{DeleteFromRow: &bigtablepb.Mutation_DeleteFromRow{}}})
}
