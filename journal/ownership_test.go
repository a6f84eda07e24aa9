package journal

import (
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// moving is a journal and an index, with the rows from "m" on fenced for a move to another service.
type moving struct {
	*script
	index          *metadata.State
	source, target metadata.ServiceID
	attempt        metadata.AttemptID
}

func newMoving(t *testing.T) *moving {
	m := &moving{script: &script{t: t, machine: newMachine(testSize)}, index: metadata.NewState()}
	data := []metadata.Role{metadata.RoleData}
	m.do(metadata.Command{Found: &metadata.Found{
		Federation: metadata.Federation{ID: "f", Replicas: 1}, Founder: metadata.Node{ID: "a", Name: "a", Roles: data},
	}})
	m.do(metadata.Command{Register: &metadata.Register{Node: metadata.Node{ID: "b", Name: "b", Roles: data}}})
	m.source = metadata.ServiceID(m.do(metadata.Command{OpenService: &metadata.OpenService{Home: "a"}}))
	m.target = metadata.ServiceID(m.do(metadata.Command{OpenService: &metadata.OpenService{Home: "b"}}))
	m.do(metadata.Command{CreateTable: &metadata.CreateTable{
		Table: metadata.Table{Name: "t"}, Splits: []string{"m"}, Owners: []metadata.ServiceID{m.source, m.source},
	}})
	m.reconcile()
	m.write("a=1", "m=1")
	m.attempt = m.beginMove(m.source, m.target)
	if !m.fence(rangeOf("m", ""), m.attempt) {
		t.Fatal("no fence")
	}
	return m
}

func (m *moving) do(command metadata.Command) uint64 {
	m.t.Helper()
	result, err := m.index.Apply(command, m.now)
	testutil.Must(m.t, err)
	return result.ID
}

func (m *moving) beginMove(from, to metadata.ServiceID) metadata.AttemptID {
	return metadata.AttemptID(m.do(metadata.Command{Begin: &metadata.Begin{
		Action: metadata.Move, Service: from, Target: to, Claims: []metadata.Ref{m.index.Locate(testTable, "m").Ref()},
	}}))
}

func (m *moving) commitMove(attempt metadata.AttemptID) {
	m.do(metadata.Command{Commit: &metadata.Commit{Attempt: attempt, Move: &metadata.Moved{}}})
}

func (m *moving) reconcile() {
	m.t.Helper()
	m.control(control{Ownership: m.state().Reconcile(m.index, m.source)})
	if left := m.state().Reconcile(m.index, m.source); !left.Empty() {
		m.t.Fatalf("one entry did not settle ownership: %+v", left)
	}
}

func TestEveryEndOfAMoveIsReconciled(t *testing.T) {
	cases := map[string]struct {
		end func(*moving)
		// verdict is that of a write to the moving range, and kept says whether its old cell shows.
		verdict Verdict
		kept    bool
	}{
		"still open": {func(*moving) {}, NotOwned, true},
		"committed":  {func(m *moving) { m.commitMove(m.attempt) }, NotOwned, false},
		"aborted": {func(m *moving) {
			m.do(metadata.Command{Abort: &metadata.Abort{Attempt: m.attempt, Failure: "test"}})
		}, Applied, true},
		"cut short by a new leader": {func(m *moving) {
			m.do(metadata.Command{Lead: &metadata.Lead{Group: m.source, Node: "b", Term: 2}})
		}, Applied, true},
		"away and back unseen": {func(m *moving) {
			m.commitMove(m.attempt)
			m.commitMove(m.beginMove(m.target, m.source))
		}, Applied, false},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			m := newMoving(t)
			c.end(m)
			m.reconcile()
			m.write("b=1")
			m.expect(c.verdict, m.newWrite("n=1"))
			p := m.index.Locate(testTable, "m")
			_, adopted := m.state().Share(p)
			if kept := adopted && contents(t, m.state(), p)["m"] == "1"; kept != c.kept {
				t.Fatalf("the old cell shows: %t", kept)
			}
		})
	}
}

func TestDeletedTableLeavesTheJournal(t *testing.T) {
	m := newMoving(t)
	m.do(metadata.Command{DeleteTable: &metadata.DeleteTable{Name: "t"}})
	m.reconcile()
	m.expect(NotOwned, m.newWrite("a=2"))
	m.release(m.seal())
	if held := m.state().Bytes(); held != 0 {
		t.Fatalf("%d bytes were carried forward", held)
	}
}
