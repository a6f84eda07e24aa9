package admin

import (
	"context"
	"slices"

	"github.com/dustin/go-humanize/english"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/replication"
	"github.com/spillway-db/spillway/metadata"
)

// Departure is how far a node has got in leaving.
type Departure struct {
	Node     string            `json:"node"`
	Standing metadata.Standing `json:"standing"`
	// Partitions and Replicas are what the federation still keeps at the node.
	Partitions int `json:"partitions"`
	Replicas   int `json:"replicas"`
}

func (d Departure) left() int64 { return int64(d.Partitions + d.Replicas) }

func remains(state *metadata.State, node *metadata.Node) Departure {
	departure := Departure{Node: node.Name, Standing: node.Standing}
	if service := state.ServiceAt(node.ID); service != nil {
		departure.Partitions = state.Holdings(service.ID).Partitions
	}
	for _, group := range state.Groups {
		if group.Includes(node.ID) {
			departure.Replicas++
		}
	}
	return departure
}

func findNode(state *metadata.State, name string) (*metadata.Node, error) {
	if node := state.NodeNamed(name); node != nil {
		return node, nil
	}
	var names []string
	for node := range state.Nodes {
		names = append(names, node.Name)
	}
	slices.Sort(names)
	return nil, status.Errorf(codes.NotFound, "no node is named %q; the federation has %s", name, inWords(names))
}

// setStanding drains a node, removes it or puts it back in service, unless that could not finish or
// would do harm.
func (a *Admin) setStanding(ctx context.Context, name string, standing metadata.Standing) (*metadata.Node, error) {
	if err := a.Index.Sync(ctx); err != nil {
		return nil, err
	}
	state := a.Index.State()
	node, err := findNode(state, name)
	if err != nil {
		return nil, err
	}
	var orphans []metadata.ServiceID
	switch standing {
	case metadata.Draining:
		err = mayDrain(state, node, a.Liveness)
	case metadata.Removed:
		orphans, err = mayRemove(state, node, a.Liveness)
	}
	if err != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "%s stays as it is: %s", name, status.Convert(err).Message())
	}
	// The index refuses to retire a service that has come to own something, so that goes first.
	var commands []metadata.Command
	for _, id := range orphans {
		commands = append(commands, metadata.Command{RetireService: &metadata.RetireService{Service: id}})
	}
	for _, command := range append(commands, metadata.Command{SetStanding: &metadata.SetStanding{Node: node.ID, Standing: standing}}) {
		if _, err := a.Index.Propose(ctx, command); err != nil {
			return nil, metaindex.RefusalStatus(err)
		}
	}
	return a.Index.State().Node(node.ID), nil
}

// awaitDeparture returns once the federation keeps nothing at a node.
func (a *Admin) awaitDeparture(ctx context.Context, id metadata.NodeID, progress progressFunc) error {
	for total, told := int64(0), int64(0); ; {
		changed := a.Index.Changed()
		state := a.Index.State()
		departure := remains(state, state.Node(id))
		left := departure.left()
		switch {
		case departure.Standing == metadata.Active:
			return status.Errorf(codes.Aborted, "%s was put back in service meanwhile", departure.Node)
		case left == 0:
			return nil
		case left != told:
			total, told = max(total, left), left
			if err := progress(total-left, total); err != nil {
				return err
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// countFit counts the nodes, other than except, that could be given a vote in a group of role.
func countFit(state *metadata.State, role metadata.Role, except metadata.NodeID, liveness replication.Liveness) (fit int) {
	for node := range state.Nodes {
		if node.ID != except && node.Standing == metadata.Active && node.Has(role) && liveness.DownFor(node.ID) == 0 {
			fit++
		}
	}
	return fit
}

// mayDrain refuses a drain that could not finish. A group lets a voter go only once it has enough others.
func mayDrain(state *metadata.State, node *metadata.Node, liveness replication.Liveness) error {
	wanted := state.Federation.Replicas
	for id, group := range state.Groups {
		if !slices.Contains(group.Voters, node.ID) {
			continue
		}
		if live := countLive(group.Voters, liveness); live <= len(group.Voters)/2 {
			return status.Errorf(codes.FailedPrecondition, "%s has no quorum, with %d of %d voters up; start the others first",
				groupName(state, id), live, len(group.Voters))
		}
		if others := countFit(state, groupRole(id), node.ID, liveness); others < wanted {
			return status.Errorf(codes.FailedPrecondition,
				"its copy of %s has nowhere to go: the federation keeps %s, and has %s in service with the %s role; add %d first",
				groupName(state, id), english.Plural(wanted, "copy", ""), english.Plural(others, "other node", ""), groupRole(id), wanted-others)
		}
	}
	return nil
}

// mayRemove refuses a removal that would lose data or a quorum. It returns the data services that own
// nothing and can never again elect a leader, which therefore cannot retire themselves.
func mayRemove(state *metadata.State, node *metadata.Node, liveness replication.Liveness) (orphans []metadata.ServiceID, err error) {
	if node.HoldsSegments {
		return nil, status.Error(codes.FailedPrecondition,
			"the segment store lies inside its --data; first move the store to a shared mount, and start every node with --segments naming it")
	}
	if state := nodeState(state, node, liveness); state == Up || state == Draining {
		return nil, status.Errorf(codes.FailedPrecondition, "it is running and has not been drained; run 'spillway drain %s' first, or stop it to go on with one copy fewer", node.Name)
	}
	for id, group := range state.Groups {
		if !slices.Contains(group.Voters, node.ID) || countLive(group.Voters, liveness) > len(group.Voters)/2 {
			continue
		}
		if id != metadata.IndexGroup && len(group.Voters) == 1 && state.Holdings(id).Partitions == 0 {
			orphans = append(orphans, id)
			continue
		}
		return nil, status.Errorf(codes.FailedPrecondition,
			"%s has no quorum without it, so its data could be lost; start it or the other voters again", groupName(state, id))
	}
	return orphans, nil
}

// pauseBalancer stops or resumes the moves that even out load.
func (a *Admin) pauseBalancer(ctx context.Context, paused bool) (Balancer, error) {
	_, err := a.Index.Propose(ctx, metadata.Command{PauseBalancer: &metadata.PauseBalancer{Paused: paused}})
	return survey{state: a.Index.State(), liveness: a.Liveness}.balancer(), metaindex.RefusalStatus(err)
}
