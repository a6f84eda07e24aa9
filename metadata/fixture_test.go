package metadata

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

const (
	tableID   cell.TableID = 1
	tableName              = "projects/p/instances/i/tables/t"
	term                   = 1
)

// fixture is a federation of the nodes a and b, each leading its data service in term 1. Its table is
// cut at "g" and "p": a owns the first two partitions and b the last.
type fixture struct {
	*State
	t    testing.TB
	now  time.Time
	a, b ServiceID
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{State: NewState(), t: t, now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	f.do(Command{Found: &Found{Federation: Federation{ID: "fed", Replicas: 3}, Founder: dataNode("a")}})
	f.a, f.b = f.open("a"), f.open("b")
	table := Table{Name: tableName, Families: []Family{{Name: "f"}}}
	f.do(Command{CreateTable: &CreateTable{Table: table, Splits: []string{"g", "p"}, Owners: []ServiceID{f.a, f.a, f.b}}})
	return f
}

func dataNode(name string) Node {
	return Node{ID: NodeID(name), Name: name, Roles: []Role{RoleData}}
}

// do applies a command that must succeed and leave the index sound.
func (f *fixture) do(command Command) Result {
	f.t.Helper()
	f.now = f.now.Add(time.Second)
	result, err := f.Apply(command, f.now)
	testutil.Must(f.t, err)
	testutil.Must(f.t, errors.Join(f.Audit()...))
	return result
}

// refused applies a command that must be refused and change nothing.
func (f *fixture) refused(kind RefusalKind, words string, command Command) {
	f.t.Helper()
	before := dump(f.State)
	_, err := f.Apply(command, f.now)
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		f.t.Fatalf("got %v, want a refusal of kind %q that mentions %q", err, kind, words)
	}
	if !bytes.Equal(before, dump(f.State)) {
		f.t.Fatalf("the index changed although %v", err)
	}
}

func (f *fixture) open(name string) ServiceID {
	f.do(Command{Register: &Register{Node: dataNode(name)}})
	id := ServiceID(f.do(Command{OpenService: &OpenService{Home: NodeID(name)}}).ID)
	f.do(Command{Lead: &Lead{Group: id, Node: NodeID(name), Term: term}})
	return id
}

func (f *fixture) at(row string) *Partition { return f.Locate(tableID, row) }

// beginning returns the Begin of an action, with one segment, on the partitions that hold rows.
func (f *fixture) beginning(action Action, rows ...string) *Begin {
	begin := &Begin{Action: action, Service: f.at(rows[0]).Owner, Segments: 1, Reason: "test"}
	begin.Term = f.Service(begin.Service).Group.Term
	for _, row := range rows {
		if action != Build {
			begin.Claims = append(begin.Claims, f.at(row).Ref())
		}
	}
	if action == Move {
		begin.Target = f.a + f.b - begin.Service
	}
	return begin
}

// begin opens an attempt and returns its Commit, with 100 bytes written but no outcome yet.
func (f *fixture) begin(action Action, rows ...string) (*Commit, partition.SegmentID) {
	result := f.do(Command{Begin: f.beginning(action, rows...)})
	segment := result.Segments[0]
	return &Commit{Attempt: AttemptID(result.ID), Written: map[partition.SegmentID]int64{segment: 100}}, segment
}

func layerOf(segment partition.SegmentID, rows partition.Range, size int64) partition.Layer {
	return partition.Layer{{Segment: segment, Range: rows, Stats: partition.Stats{Bytes: size}}}
}

// building returns the commit of a build that packs the partitions of rows into one segment.
func (f *fixture) building(through uint64, rows ...string) (*Commit, partition.SegmentID) {
	commit, segment := f.begin(Build, rows...)
	for _, row := range rows {
		p := f.at(row)
		commit.Build = append(commit.Build, Built{p.Ref(), p.Floor, through, layerOf(segment, p.Range, 100/int64(len(rows)))})
	}
	return commit, segment
}

func (f *fixture) build(through uint64, rows ...string) partition.SegmentID {
	commit, segment := f.building(through, rows...)
	f.do(Command{Commit: commit})
	return segment
}

// merging returns the commit of a full merge.
func (f *fixture) merging(row string) (*Commit, partition.SegmentID) {
	commit, segment := f.begin(Merge, row)
	commit.Merge = &Merged{Inputs: f.at(row).View, Output: layerOf(segment, f.at(row).Range, 100)}
	return commit, segment
}

func half(whole partition.Slice, _ partition.Range) partition.Stats {
	return partition.Stats{Bytes: whole.Stats.Bytes / 2}
}

func divided(p *Partition, row string) *Divided {
	d := &Divided{Base: p.View, Cause: BySize}
	for _, rows := range []partition.Range{{Table: p.Range.Table, Start: p.Range.Start, End: row}, {Table: p.Range.Table, Start: row, End: p.Range.End}} {
		d.Pieces = append(d.Pieces, Piece{Range: rows, View: p.View.Clip(half, rows)})
	}
	return d
}

// splitting returns the commit of a split at row.
func (f *fixture) splitting(row string) *Commit {
	commit, _ := f.begin(Split, row)
	commit.Written, commit.Split = nil, divided(f.at(row), row)
	return commit
}

// dump encodes all that a state holds, and what its derived indexes answer.
func dump(s *State) []byte {
	var out []byte
	for page := range s.Pages {
		out = append(out, codec.Marshal(page)...)
	}
	for table := range s.Tables("") {
		out = fmt.Append(out, table.Name, table.Version)
		out = append(out, codec.Marshal(slices.Collect(s.Partitions(table.Range())))...)
	}
	for service := range s.Services {
		out = fmt.Append(out, s.Holdings(service.ID))
		out = append(out, codec.Marshal(slices.Collect(s.Owned(service.ID)))...)
	}
	return append(out, codec.Marshal(slices.Collect(s.RetiredSegments))...)
}

func expect[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}
