package metadata

import (
	"errors"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// Two nodes of a group may restart together without their disks. The second must not be written off.
func TestWipedNodesNeverTakeAGroupsMajority(t *testing.T) {
	state := NewState()
	apply := func(command Command) (Result, error) { return state.Apply(command, time.Time{}) }
	must := func(command Command) Result {
		result, err := apply(command)
		testutil.Must(t, err)
		return result
	}
	register := func(id NodeID, name string, replaces NodeID) Command {
		return Command{Register: &Register{Node: Node{ID: id, Name: name, Roles: []Role{RoleData}}, Replaces: replaces}}
	}
	must(Command{Found: &Found{Federation: Federation{ID: "f", Replicas: 3}, Founder: Node{ID: "a", Name: "a"}}})
	must(register("b", "b", ""))
	must(register("c", "c", ""))
	service := ServiceID(must(Command{OpenService: &OpenService{Home: "b"}}).ID)
	must(Command{SetMembers: &SetMembers{Group: service, Voters: []NodeID{"a", "b", "c"}}})

	must(register("new b", "b", "b"))
	for _, old := range []NodeID{"c", "a"} {
		if _, err := apply(register("new "+old, string(old), old)); !errors.Is(err, ErrPrecondition) || state.Node(old).Standing != Active {
			t.Errorf("replacing %s got %v", old, err)
		}
	}
}
