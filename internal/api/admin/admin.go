// Package admin is the operator's view of a federation: the service behind commands such as status,
// check and drain, and its client. The JSON form of its results is what those commands print.
package admin

import (
	"context"
	"fmt"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/cluster/levels"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/cluster/replication"
	"github.com/spillway-db/spillway/internal/service/balancerservice"
	"github.com/spillway-db/spillway/internal/service/dataservice"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
)

// answerLimit is how long a look at the federation waits for a part that may be down. It outlasts an
// election.
const answerLimit = 3 * time.Second

// Admin inspects and operates a federation from one of its nodes.
type Admin struct {
	Network   *peer.Network
	Index     *metaindex.Client
	Router    *router.Router
	Host      *dataservice.Host
	Segments  *segment.Library
	Levels    *levels.Member
	Balancer  *balancerservice.Client
	Liveness  replication.Liveness
	Shortages func() headroom.Conditions
	// Rewound returns what this node finds to be an older copy of itself.
	Rewound  func(context.Context) ([]string, error)
	Overflow overflow.Config
	Health   *health.Board
	// SharedSettings returns the node's values of the settings that should be the same on all, by flag.
	SharedSettings func() map[string]string
	Remembered     Remembered
}

// progressFunc is told how much of a long job is done. An error from it ends the job.
type progressFunc func(done, total int64) error

// look returns the latest state of the index. If the index does not answer, which is when an operator
// most needs to look, it returns the node's own copy and says that this may be stale.
func (a *Admin) look(ctx context.Context) (state *metadata.State, stale bool) {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	stale = a.Index.Sync(ctx) != nil
	return a.Index.State(), stale
}

// table finds a table that is about to be worked on, in the latest state.
func (a *Admin) table(ctx context.Context, name string) (*metadata.Table, error) {
	if err := a.Index.Sync(ctx); err != nil {
		return nil, err
	}
	return findTable(a.Index.State(), name)
}

func findTable(state *metadata.State, name string) (*metadata.Table, error) {
	if state.Revision == 0 {
		return nil, ErrUnknown
	}
	table, err := state.FindTable(name)
	return table, metaindex.RefusalStatus(err)
}

func nodeName(state *metadata.State, id metadata.NodeID) string {
	if node := state.Node(id); node != nil {
		return node.Name
	}
	return string(id)
}

// homeName names a data service after its home node.
func homeName(state *metadata.State, id metadata.ServiceID) string {
	if service := state.Service(id); service != nil {
		return nodeName(state, service.Home)
	}
	return fmt.Sprintf("(retired service %d)", id)
}

// leaderName names the node that serves a data service now.
func leaderName(state *metadata.State, id metadata.ServiceID) string {
	if group, _ := state.Group(id); group.Leader != "" {
		return nodeName(state, group.Leader)
	}
	return homeName(state, id)
}

func groupName(state *metadata.State, id metadata.ServiceID) string {
	if id == metadata.IndexGroup {
		return "the metadata index"
	}
	return "the journal of " + homeName(state, id)
}

// groupRole returns the role that a group's voters need.
func groupRole(id metadata.ServiceID) metadata.Role {
	if id == metadata.IndexGroup {
		return metadata.RoleMetadata
	}
	return metadata.RoleData
}

func countLive(nodes []metadata.NodeID, liveness replication.Liveness) (live int) {
	for _, node := range nodes {
		if liveness.DownFor(node) == 0 {
			live++
		}
	}
	return live
}
