package metadata

import (
	"errors"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// backupFixture is an index with backup "b" of table "t", whose one partition lies in one segment.
type backupFixture struct {
	*State
	t       *testing.T
	now     time.Time
	service ServiceID
	segment partition.SegmentID
}

func newBackupFixture(t *testing.T) *backupFixture {
	f := &backupFixture{State: NewState(), t: t, now: time.Unix(1_700_000_000, 0)}
	f.must(Command{Found: &Found{Federation{ID: "f", Replicas: 1}, Node{ID: "n", Name: "n", Roles: []Role{RoleData, RoleMetadata}}}})
	f.service = ServiceID(f.must(Command{OpenService: &OpenService{Home: "n"}}).ID)
	f.must(Command{Lead: &Lead{Group: f.service, Node: "n", Term: 1}})
	schema := Table{Name: "t", Micros: true, Families: []Family{{Name: "f", GC: &GCRule{MaxAge: time.Hour}}}}
	table := cell.TableID(f.must(Command{CreateTable: &CreateTable{Table: schema, Owners: []ServiceID{f.service}}}).ID)

	begun, p := f.must(Command{Begin: &Begin{Action: Build, Service: f.service, Term: 1, Segments: 1}}), f.Locate(table, "")
	f.segment = begun.Segments[0]
	f.must(Command{Commit: &Commit{
		Attempt: AttemptID(begun.ID), Written: map[partition.SegmentID]int64{f.segment: 100},
		Build: []Built{{Partition: p.Ref(), Through: 5, Layer: partition.Layer{{Segment: f.segment, Range: p.Range, Stats: partition.Stats{Bytes: 100}}}}},
	}})
	f.must(Command{CreateBackup: &CreateBackup{Name: "b", Table: table, Started: f.now, Retention: Retention{Expires: f.now.Add(time.Hour)}}})
	return f
}

// must applies a command, then replaces the state with a decoded copy and audits that.
func (f *backupFixture) must(command Command) Result {
	f.t.Helper()
	result, err := f.Apply(command, f.now)
	testutil.Must(f.t, err)
	decoded := NewState()
	for page := range f.Pages {
		change, err := codec.Unmarshal[*Change](codec.Marshal(page))
		testutil.Must(f.t, err)
		decoded.Install(change)
	}
	f.State = decoded.Snapshot()
	testutil.Must(f.t, errors.Join(f.Audit()...))
	return result
}

func (f *backupFixture) expectRetired(want bool) {
	f.t.Helper()
	if got := f.Segment(f.segment).Retired != 0; got != want {
		f.t.Fatalf("the segment is retired: %t, want %t", got, want)
	}
}

func TestBackupsKeepSegmentsUntilTheLastExpires(t *testing.T) {
	f, expire := newBackupFixture(t), &Expire{}
	f.must(Command{CopyBackup: &CopyBackup{Name: "copy", Original: "b", Expires: f.now.Add(2 * time.Hour)}})
	f.must(Command{DeleteTable: &DeleteTable{Name: "t"}})
	if expire.Due(f.State, f.now) {
		t.Fatal("a backup is due before its time")
	}
	for _, name := range []string{"b", "copy"} {
		f.expectRetired(false)
		if f.now = f.now.Add(61 * time.Minute); !expire.Due(f.State, f.now) {
			t.Fatalf("backup %s is not due", name)
		}
		if f.must(Command{Expire: expire}); f.Backup(name) != nil {
			t.Fatalf("backup %s outlived its expiry", name)
		}
	}
	f.expectRetired(true)
}

func TestRestoredTableOutlivesItsBackup(t *testing.T) {
	f := newBackupFixture(t)
	source := f.TableNamed("t")
	f.must(Command{RestoreTable: &RestoreTable{Name: "r", Backup: "b", Owners: []ServiceID{f.service}}})
	if f.Backup("b").Table.Families[0].GC == nil {
		t.Error("restoring changed the backup's schema")
	}
	f.must(Command{DeleteBackup: &DeleteBackup{Name: "b"}})
	f.must(Command{DeleteTable: &DeleteTable{Name: "t"}})
	f.expectRetired(false)

	restored := f.TableNamed("r")
	if family := restored.Families[0]; restored.ID == source.ID || !restored.Micros || restored.Restored.Name != "b" ||
		family.ID != source.Families[0].ID || family.GC != nil {
		t.Errorf("restored as %+v", restored)
	}
	if p := f.Locate(restored.ID, ""); p.Floor != 0 || p.View[0][0].Stored() != source.Range() {
		t.Errorf("the restored partition is %+v", p)
	}
	f.must(Command{DeleteTable: &DeleteTable{Name: "r"}})
	f.expectRetired(true)
}

func TestBackupAndProfileRefusals(t *testing.T) {
	f := newBackupFixture(t)
	f.must(Command{CopyBackup: &CopyBackup{Name: "copy", Original: "b"}})
	version := f.must(Command{PutProfile: &PutProfile{Profile{Name: "p"}}}).Revision
	for name, test := range map[string]struct {
		command Command
		want    RefusalKind
	}{
		"name taken":       {Command{CreateBackup: &CreateBackup{Name: "b", Table: f.TableNamed("t").ID}}, ErrExists},
		"table gone":       {Command{CreateBackup: &CreateBackup{Name: "c", Table: 99}}, ErrNotFound},
		"copy of a copy":   {Command{CopyBackup: &CopyBackup{Name: "c", Original: "copy"}}, ErrPrecondition},
		"stale update":     {Command{UpdateBackup: &UpdateBackup{Name: "b"}}, ErrConflict},
		"no such backup":   {Command{DeleteBackup: &DeleteBackup{Name: "c"}}, ErrNotFound},
		"restore over":     {Command{RestoreTable: &RestoreTable{Name: "t", Backup: "b", Owners: []ServiceID{f.service}}}, ErrExists},
		"too few owners":   {Command{RestoreTable: &RestoreTable{Name: "r", Backup: "b"}}, ErrConflict},
		"profile taken":    {Command{PutProfile: &PutProfile{Profile{Name: "p"}}}, ErrExists},
		"stale profile":    {Command{PutProfile: &PutProfile{Profile{Name: "p", Version: version - 1}}}, ErrConflict},
		"profile vanished": {Command{PutProfile: &PutProfile{Profile{Name: "q", Version: version}}}, ErrNotFound},
	} {
		if _, err := f.Apply(test.command, f.now); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}
