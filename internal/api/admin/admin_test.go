package admin

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// down lists the nodes that are down.
type down []metadata.NodeID

func (d down) DownFor(id metadata.NodeID) time.Duration {
	if slices.Contains(d, id) {
		return time.Minute
	}
	return 0
}

type fixture struct {
	t     *testing.T
	state *metadata.State
}

// newFixture returns nodes named by their ids, of which a, b and c vote in every group.
func newFixture(t *testing.T, more ...metadata.NodeID) *fixture {
	f := newlyFounded(t, more...)
	f.apply(metadata.Command{ClaimBalancer: &metadata.ClaimBalancer{Node: "a"}})
	return f
}

// newlyFounded is newFixture before any node has claimed the balancer's role.
func newlyFounded(t *testing.T, more ...metadata.NodeID) *fixture {
	f := &fixture{t, metadata.NewState()}
	record := func(id metadata.NodeID) metadata.Node {
		return metadata.Node{ID: id, Name: string(id), Roles: []metadata.Role{metadata.RoleData, metadata.RoleMetadata, metadata.RoleBalancer}}
	}
	voters := []metadata.NodeID{"a", "b", "c"}
	f.apply(metadata.Command{Found: &metadata.Found{Federation: metadata.Federation{ID: "f", Replicas: 3}, Founder: record("a")}})
	f.apply(metadata.Command{SetMembers: &metadata.SetMembers{Voters: voters}})
	for _, id := range slices.Concat(voters, more) {
		f.apply(metadata.Command{Register: &metadata.Register{Node: record(id)}})
		service := f.apply(metadata.Command{OpenService: &metadata.OpenService{Home: id}}).ID
		f.apply(metadata.Command{SetMembers: &metadata.SetMembers{Group: metadata.ServiceID(service), Voters: voters}})
	}
	return f
}

func (f *fixture) apply(command metadata.Command) metadata.Result {
	f.t.Helper()
	change, result, err := f.state.Decide(command, time.Unix(1, 0))
	testutil.Must(f.t, err)
	f.state.Install(change)
	return result
}

func TestWarnings(t *testing.T) {
	f, draining, lone := newFixture(t), newFixture(t, "d"), newFixture(t)
	for _, id := range []metadata.NodeID{"b", "c"} {
		node := metadata.Node{ID: id, Name: string(id), Roles: []metadata.Role{metadata.RoleData, metadata.RoleMetadata}}
		lone.apply(metadata.Command{Register: &metadata.Register{Node: node}})
	}
	draining.apply(metadata.Command{SetStanding: &metadata.SetStanding{Node: "c", Standing: metadata.Draining}})
	for name, c := range map[string]struct {
		survey survey
		want   []string
	}{
		"all is well":       {survey{state: f.state, liveness: down{}}, nil},
		"a drain under way": {survey{state: draining.state, liveness: down{}}, nil},
		"a drain whose target has died": {
			survey{state: draining.state, liveness: down{"d"}}, []string{"Node c cannot finish draining", "Node d has been down for 1m0s"},
		},
		"the balancer's role is about to be claimed": {survey{state: newlyFounded(t).state, liveness: down{}}, nil},
		"the balancer's node is down, and another will take over": {
			survey{state: f.state, liveness: down{"a"}}, []string{"Node a has been down", "2 live copies, and 3 are wanted"},
		},
		"the only node that could balance is down": {
			survey{state: lone.state, liveness: down{"a"}}, []string{"Node a has been down", "2 live copies, and 3 are wanted", "No load balancer"},
		},
		"a spare will take the copies": {
			survey{state: newFixture(t, "d").state, liveness: down{"b"}}, []string{"Node b has been down", "copies are made by themselves"},
		},
		"a silent balancer": {survey{state: f.state, liveness: down{}, scoresErr: errors.New("late")}, []string{"on a does not answer: late"}},
		"low disk": {
			survey{state: f.state, liveness: down{}, shortages: headroom.Conditions{"b": {Data: headroom.Low, Store: headroom.Full}}},
			[]string{"Node b is low on disk space", "The segment store is out of disk space"},
		},
	} {
		got := c.survey.status().Warnings
		if !slices.EqualFunc(got, c.want, func(w Warning, phrase string) bool { return strings.Contains(w.Problem+w.Remedy, phrase) }) {
			t.Errorf("%s: warned of %q, want %q", name, got, c.want)
		}
	}
}

func TestNoNodeLeavesAGroupThatHasNoQuorum(t *testing.T) {
	state := newFixture(t, "d", "e", "f").state
	for lost, allowed := range map[metadata.NodeID]bool{"d": true, "b": false} {
		liveness := down{"c", lost}
		_, removal := mayRemove(state, state.Node("c"), liveness)
		if drain := mayDrain(state, state.Node("c"), liveness); (removal == nil) != allowed || (drain == nil) != allowed {
			t.Errorf("with %v down, the removal of c gets %v and its drain %v", liveness, removal, drain)
		}
	}
}

func TestASegmentCollectedDuringACheckIsNoProblem(t *testing.T) {
	store, err := objectstore.Open(t.Context(), t.TempDir(), objectstore.Options{})
	testutil.Must(t, err)
	const needed, forgotten = 999, 1000
	faults := map[partition.SegmentID]error{needed: segment.ErrMissing, forgotten: segment.ErrMissing}
	for record, want := range map[metadata.Segment]int{{ID: needed, Refs: 1}: 1, {ID: needed, Retired: 1}: 0} {
		state := newFixture(t).state
		change := &metadata.Change{Header: state.Header}
		change.Segments.Put = []*metadata.Segment{&record}
		state.Install(change)
		findings, _, err := damage.Diagnose(t.Context(), segment.NewLibrary(store, segment.Options{}), faults, func() *metadata.State { return state })
		if err != nil || len(findings) != want {
			t.Errorf("with the record %+v, the findings are %v, and the error %v", record, findings, err)
		}
	}
}
