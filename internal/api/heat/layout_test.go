package heat

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestLayoutFollowsFailoversAndStaysBounded(t *testing.T) {
	state := metadata.NewState()
	apply := func(command metadata.Command) metadata.Result {
		t.Helper()
		result, err := state.Apply(command, time.Unix(epoch, 0))
		testutil.Must(t, err)
		return result
	}
	member := func(id metadata.NodeID) metadata.Node {
		return metadata.Node{ID: id, Name: string(id), Roles: []metadata.Role{metadata.RoleData}}
	}
	apply(metadata.Command{Found: &metadata.Found{Federation: metadata.Federation{ID: "f", Replicas: 3}, Founder: member("a")}})
	apply(metadata.Command{Register: &metadata.Register{Node: member("b")}})
	service := metadata.ServiceID(apply(metadata.Command{OpenService: &metadata.OpenService{Home: "a"}}).ID)
	lead := func(term uint64) {
		apply(metadata.Command{Lead: &metadata.Lead{Group: service, Node: []metadata.NodeID{"b", "a"}[term%2], Term: term}})
	}
	create := func(id string, partitions int) {
		create := &metadata.CreateTable{Table: metadata.Table{Name: "projects/p/instances/i/tables/" + id}, Owners: []metadata.ServiceID{service}}
		for i := 1; i < partitions; i++ {
			create.Splits, create.Owners = append(create.Splits, fmt.Sprintf("%05d", i)), append(create.Owners, service)
		}
		apply(metadata.Command{CreateTable: create})
	}

	var l layout
	lead(1)
	create("t", 1)
	l.observe(state, epoch+10)
	lead(2)
	l.observe(state, epoch+20)
	create("wide", 1000)
	l.observe(state, epoch+30)
	got := l.tenures(1)
	want := []tenure{{rows: rows("", ""), owner: "a", from: epoch, until: epoch + 20}, {rows: rows("", ""), owner: "b", from: epoch + 20, until: ongoing}}
	if !slices.EqualFunc(got, want, func(a, b tenure) bool { a.seen = 0; return a == b }) {
		t.Errorf("got %+v, want %+v", got, want)
	}

	for term := uint64(3); term < 30; term++ {
		lead(term)
		l.observe(state, epoch+30+int64(term))
	}
	if len(l.ended) != maxEnded || len(l.current) != 1001 {
		t.Errorf("there are %d past tenures and %d current", len(l.ended), len(l.current))
	}
}
