package metadata

import (
	"iter"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

// Backup is a table's schema and views at one revision. It copies no data: it keeps the segments
// under those views alive until it is deleted or expires.
type Backup struct {
	Info BackupInfo `cbor:"1,keyasint"`
	// Table is the source table as it then was, and Pieces its partitions in key order.
	Table     Table     `cbor:"2,keyasint"`
	Pieces    []Piece   `cbor:"3,keyasint"`
	Retention Retention `cbor:"4,keyasint"`
	// Created is when this record was made, which for a copy is later than Info.Ended.
	Created time.Time `cbor:"5,keyasint"`
}

// BackupInfo says where a backup's data came from.
type BackupInfo struct {
	// Name is the whole resource name: projects/P/instances/I/clusters/C/backups/B.
	Name  string `cbor:"1,keyasint"`
	Table string `cbor:"2,keyasint"`
	// Original is the backup that this one is a copy of.
	Original string `cbor:"3,keyasint,omitempty"`
	// The backup has every write acknowledged before Started, and none made after Ended.
	Started time.Time `cbor:"4,keyasint"`
	Ended   time.Time `cbor:"5,keyasint"`
}

// Retention is the part of a backup that its owner may change.
type Retention struct {
	Expires time.Time `cbor:"1,keyasint"`
	// Hot, until HotUntil if that is set, is only reported back: every backup restores equally fast.
	Hot      bool      `cbor:"2,keyasint,omitempty"`
	HotUntil time.Time `cbor:"3,keyasint"`
}

func (b *Backup) key() string { return b.Info.Name }

// Bytes returns the stored size of the backup's data.
func (b *Backup) Bytes() int64 {
	var total int64
	for _, piece := range b.Pieces {
		total += piece.View.Stats().Bytes
	}
	return total
}

// Backup looks a backup up by its whole resource name.
func (s *State) Backup(name string) *Backup { return s.backups.get(name) }

// Backups yields the backups whose names start with prefix, in order of name.
func (s *State) Backups(prefix string) iter.Seq[*Backup] { return withPrefix(s.backups.tree, prefix) }

// CreateBackup keeps a table's current views. The sender has flushed the table since Started.
type CreateBackup struct {
	Name      string       `cbor:"1,keyasint"`
	Table     cell.TableID `cbor:"2,keyasint"`
	Started   time.Time    `cbor:"3,keyasint"`
	Retention Retention    `cbor:"4,keyasint"`
}

func (c *CreateBackup) decide(t *txn) error {
	table := t.state.Table(c.Table)
	if table == nil {
		return refuse(ErrNotFound, "the source table of backup %s has been deleted", c.Name)
	}
	backup := Backup{
		Info:  BackupInfo{Name: c.Name, Table: table.Name, Started: c.Started, Ended: t.now},
		Table: *table, Retention: c.Retention,
	}
	// Started comes from the sender's clock, which may run ahead of this one.
	if backup.Info.Ended.Before(c.Started) {
		backup.Info.Ended = c.Started
	}
	for p := range t.state.Partitions(table.Range()) {
		backup.Pieces = append(backup.Pieces, Piece{Range: p.Range, View: p.View})
	}
	return t.addBackup(&backup)
}

// CopyBackup gives the data of a backup a second name, with a life of its own.
type CopyBackup struct {
	Name     string    `cbor:"1,keyasint"`
	Original string    `cbor:"2,keyasint"`
	Expires  time.Time `cbor:"3,keyasint"`
}

func (c *CopyBackup) decide(t *txn) error {
	backup, err := t.backup(c.Original)
	if err != nil {
		return err
	}
	if backup.Info.Original != "" {
		return refuse(ErrPrecondition, "backup %s is itself a copy, and cannot be copied", c.Original)
	}
	backup.Info.Name, backup.Info.Original, backup.Retention = c.Name, c.Original, Retention{Expires: c.Expires}
	return t.addBackup(backup)
}

// UpdateBackup replaces a backup's retention, if that is still Before.
type UpdateBackup struct {
	Name      string    `cbor:"1,keyasint"`
	Before    Retention `cbor:"2,keyasint"`
	Retention Retention `cbor:"3,keyasint"`
}

func (c *UpdateBackup) decide(t *txn) error {
	backup, err := t.backup(c.Name)
	if err != nil {
		return err
	}
	if now := backup.Retention; !now.Expires.Equal(c.Before.Expires) || !now.HotUntil.Equal(c.Before.HotUntil) {
		return refuse(ErrConflict, "backup %s has changed", c.Name)
	}
	backup.Retention = c.Retention
	t.change.Backups.put(backup)
	return nil
}

// DeleteBackup removes a backup. Tables restored from it hold its segments in their own right.
type DeleteBackup struct {
	Name string `cbor:"1,keyasint"`
}

func (c *DeleteBackup) decide(t *txn) error {
	backup, err := t.backup(c.Name)
	if err != nil {
		return err
	}
	t.dropBackup(backup)
	return nil
}

// RestoreTable makes a table whose partitions start out with a backup's views. Result.ID is the
// table's id.
type RestoreTable struct {
	Name   string `cbor:"1,keyasint"`
	Backup string `cbor:"2,keyasint"`
	// Owners has an entry for each of the backup's pieces.
	Owners []ServiceID `cbor:"3,keyasint"`
}

func (c *RestoreTable) decide(t *txn) error {
	backup, err := t.backup(c.Backup)
	if err != nil {
		return err
	}
	if len(c.Owners) != len(backup.Pieces) {
		return refuse(ErrConflict, "backup %s has %d partitions, not %d", c.Backup, len(backup.Pieces), len(c.Owners))
	}
	schema := backup.Table
	schema.Name, schema.Protected, schema.Restored = c.Name, false, &backup.Info
	// As in Bigtable, GC rules stay behind: an age limit would at once discard what was recovered.
	schema.Families = slices.Clone(schema.Families)
	for i := range schema.Families {
		schema.Families[i].GC = nil
	}
	table, err := t.newTable(schema)
	if err != nil {
		return err
	}
	for i, piece := range backup.Pieces {
		rows := partition.Range{Table: table.ID, Start: piece.Range.Start, End: piece.Range.End}
		if err := t.grant(rows, c.Owners[i], piece.View.Lend(table.ID)); err != nil {
			return err
		}
	}
	return nil
}

// backup returns a working copy.
func (t *txn) backup(name string) (*Backup, error) {
	stored := t.state.Backup(name)
	if stored == nil {
		return nil, refuse(ErrNotFound, "backup %s does not exist", name)
	}
	working := *stored
	return &working, nil
}

func (t *txn) addBackup(backup *Backup) error {
	if t.state.Backup(backup.Info.Name) != nil {
		return refuse(ErrExists, "backup %s already exists", backup.Info.Name)
	}
	backup.Created = t.now
	for _, piece := range backup.Pieces {
		t.hold(piece.View, +1)
	}
	t.change.Backups.put(backup)
	return nil
}

func (t *txn) dropBackup(backup *Backup) {
	for _, piece := range backup.Pieces {
		t.hold(piece.View, -1)
	}
	t.change.Backups.delete(backup.Info.Name)
}

// expiredBackups yields the backups whose time is up at now.
func (s *State) expiredBackups(now time.Time) iter.Seq[*Backup] {
	return func(yield func(*Backup) bool) {
		s.backups.all(func(backup *Backup) bool { return !backup.Retention.Expires.Before(now) || yield(backup) })
	}
}

func (a *audit) backup(backup *Backup) {
	for _, piece := range backup.Pieces {
		if err := piece.View.Validate(piece.Range); err != nil {
			a.report("backup %s: %w", backup.Info.Name, err)
		}
		a.view(piece.View)
	}
}
