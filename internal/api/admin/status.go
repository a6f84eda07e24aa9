package admin

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/spillway-db/spillway/internal/cluster/replication"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

// actions are those that Status counts, in the order in which people read them.
var actions = []metadata.Action{
	metadata.Build, metadata.Merge, metadata.Split, metadata.TailSplit, metadata.ScatterSplit, metadata.Join, metadata.Move,
}

// Actions returns those that the planner chooses among.
func Actions() []metadata.Action { return slices.Clone(actions) }

// Status is a federation at a glance.
type Status struct {
	Nodes []Node `json:"nodes"`
	// Level is the federation's. CanFinishUpgrade says that every node supports a higher one.
	Level            metadata.Level `json:"level"`
	CanFinishUpgrade bool           `json:"can_finish_upgrade"`
	// Copies is the fewest live voters of any raft group, and CopiesWanted the founder's --replicas.
	Copies       int `json:"copies"`
	CopiesWanted int `json:"copies_wanted"`
	// Actions counts the commits of each action since the founding.
	Actions      map[metadata.Action]int64 `json:"actions"`
	Groups       []Group                   `json:"groups"`
	Balancer     Balancer                  `json:"balancer"`
	Tables       int                       `json:"tables"`
	TableNames   []string                  `json:"table_names"`
	SegmentStore string                    `json:"segment_store"`
	Warnings     []Warning                 `json:"warnings"`
	// Settings are those of the node that answered.
	Settings Settings `json:"settings"`
	// Stale says that the metadata index did not answer, so that all this is from one node's copy.
	Stale bool `json:"stale"`
	// Unknown says that the node has no copy at all. It then lists the nodes and the index's voters that it
	// remembers, and the counts of copies, tables, partitions and actions mean nothing.
	Unknown bool `json:"unknown"`
}

// Settings are the sizes, in bytes, that a node's planner works with.
type Settings struct {
	JournalSize   int64 `json:"journal_size"`
	PartitionSize int64 `json:"partition_size"`
}

// NodeState is whether a node is running and in service.
type NodeState string

// The states. A node that is down is that, whatever its standing.
const (
	Up       NodeState = "up"
	Down     NodeState = "down"
	Draining NodeState = "draining"
	Drained  NodeState = "drained"
)

// Node is one member of the federation.
type Node struct {
	Name string `json:"name"`
	// ID is that of its data directory, by which the logs know it.
	ID     metadata.NodeID `json:"id"`
	State  NodeState       `json:"state"`
	Roles  []metadata.Role `json:"roles"`
	Listen string          `json:"listen"`
	Peer   string          `json:"peer"`
	// Version is that of its binary, or UnknownVersion.
	Version string `json:"version"`
	// Partitions and Bytes total the data services that the node leads.
	Partitions int   `json:"partitions"`
	Bytes      int64 `json:"bytes"`
	// Load is absent unless the balancer has heard from the node's own data service.
	Load *NodeLoad `json:"load,omitempty"`
}

// NodeLoad is the balancer's view of a node.
type NodeLoad struct {
	// Score is the node's load over its share, or its bytes over the mean in an idle federation.
	Score       float64                  `json:"score"`
	Utilization loadbalancer.Utilization `json:"utilization"`
	Rates
	// CPU and Memory are the fractions of the host in use.
	CPU       float64 `json:"cpu"`
	Memory    float64 `json:"memory"`
	DiskFree  int64   `json:"disk_free"`
	DiskTotal int64   `json:"disk_total"`
	LowDisk   bool    `json:"low_disk"`
	// QueueSeconds is how long a write has lately taken to be admitted and committed.
	QueueSeconds float64 `json:"queue_seconds"`
}

// Rates are recent rows per second.
type Rates struct {
	Reads  float64 `json:"reads"`
	Writes float64 `json:"writes"`
}

// Group is a raft group: the metadata index, or a journal.
type Group struct {
	Name   string   `json:"name"`
	Leader string   `json:"leader"`
	Voters []string `json:"voters"`
	// Learners are catching up in order to vote.
	Learners []string `json:"learners,omitempty"`
	// Live counts the voters that are up and undamaged.
	Live int `json:"live"`
}

// HasQuorum reports whether a majority of the voters are live.
func (g Group) HasQuorum() bool { return g.Live > len(g.Voters)/2 }

// Balancer is the active load balancer.
type Balancer struct {
	// Node is empty if none is running.
	Node   string `json:"node"`
	Paused bool   `json:"paused"`
}

// Status describes the federation. It answers even if all other nodes are down.
func (a *Admin) Status(ctx context.Context) Status {
	examined := make(chan examinations, 1)
	go func() { examined <- a.examineAll(ctx) }()
	upgrade := make(chan Upgrade, 1)
	go func() { upgrade <- a.upgrade(ctx, a.Index.State(), false) }()
	s := a.survey(a.look(ctx))
	if a.Liveness.DownFor(s.state.Balancer) == 0 {
		ctx, cancel := context.WithTimeout(ctx, answerLimit)
		defer cancel()
		s.scores, s.scoresErr = a.Balancer.Scores(ctx)
	}
	s.examined = <-examined
	status := s.status()
	status.addReleases(<-upgrade)
	status.Settings = Settings{JournalSize: a.Overflow.JournalSize, PartitionSize: a.Overflow.PartitionSize}
	return status
}

// Glance is Status from what this node knows already, so without loads or the problems of others.
func (a *Admin) Glance() Status {
	s := a.survey(a.Index.State(), !a.Index.Linked())
	s.examined = a.examineSelf()
	return s.status()
}

func (a *Admin) survey(state *metadata.State, stale bool) survey {
	return survey{self: a.Router.Node, known: a.Remembered, state: state, stale: stale, liveness: a.Liveness, shortages: a.Shortages()}
}

// survey is all that a Status is made from.
type survey struct {
	self      metadata.NodeID
	known     Remembered
	state     *metadata.State
	stale     bool
	liveness  replication.Liveness
	shortages headroom.Conditions
	scores    []loadbalancer.Score
	scoresErr error
	examined  examinations
}

func (s survey) status() Status {
	status := Status{
		Nodes: []Node{}, TableNames: []string{}, Copies: countLive(s.state.Index.Voters, s.liveness), CopiesWanted: s.state.Federation.Replicas,
		Actions: make(map[metadata.Action]int64), Balancer: s.balancer(), Stale: s.stale, Unknown: s.blind(),
		SegmentStore: cmp.Or(s.state.Federation.Segments, s.known.Segments),
		Level:        s.state.Level(),
	}
	for _, node := range s.members() {
		status.Nodes = append(status.Nodes, s.node(node))
	}
	for id, group := range s.groups() {
		described := Group{
			Name: strings.TrimPrefix(groupName(s.state, id), "the "), Leader: nodeName(s.state, group.Leader),
			Voters: s.names(group.Voters), Learners: s.names(group.Learners), Live: s.countSound(group),
		}
		status.Groups, status.Copies = append(status.Groups, described), min(status.Copies, described.Live)
	}
	for _, action := range actions {
		status.Actions[action] = s.state.Actions[action]
	}
	for table := range s.state.Tables("") {
		status.TableNames = append(status.TableNames, table.Name)
	}
	status.Tables = len(status.TableNames)
	status.Warnings = s.warnings(status)
	return status
}

func (s survey) names(ids []metadata.NodeID) []string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = s.name(id)
	}
	slices.Sort(names)
	return names
}

func (s survey) balancer() Balancer {
	balancer := Balancer{Paused: s.state.BalancerPaused}
	if node := s.state.Node(s.state.Balancer); node != nil && s.canBalance(node) {
		balancer.Node = node.Name
	}
	return balancer
}

func (s survey) canBalance(node *metadata.Node) bool {
	return node.Standing != metadata.Removed && node.Has(metadata.RoleBalancer) && s.liveness.DownFor(node.ID) == 0
}

func (s survey) node(node *metadata.Node) Node {
	described := Node{Name: node.Name, ID: node.ID, State: nodeState(s.state, node, s.liveness), Roles: node.Roles, Listen: node.Listen, Peer: node.Peer}
	for service := range s.state.Services {
		if cmp.Or(service.Group.Leader, service.Home) == node.ID {
			held := s.state.Holdings(service.ID)
			described.Partitions += held.Partitions
			described.Bytes += held.Bytes
		}
	}
	for _, score := range s.scores {
		report := score.Report
		if service := s.state.Service(report.Service); service != nil && service.Home == node.ID && report.Node == node.ID && described.State != Down {
			described.Load = &NodeLoad{
				Score: score.Score, Utilization: score.Utilization, Rates: Rates{Reads: report.Load.Reads, Writes: report.Load.Writes},
				CPU: report.CPU, Memory: report.Memory, DiskFree: report.DiskFree, DiskTotal: report.DiskTotal, LowDisk: report.LowDisk,
				QueueSeconds: report.QueueDelay.Seconds(),
			}
		}
	}
	return described
}

func nodeState(state *metadata.State, node *metadata.Node, liveness replication.Liveness) NodeState {
	switch {
	case liveness.DownFor(node.ID) > 0:
		return Down
	case node.Standing == metadata.Active:
		return Up
	case remains(state, node).left() > 0:
		return Draining
	default:
		return Drained
	}
}

// ActionsText puts the counts of actions in words.
func (s Status) ActionsText() string {
	var counts []string
	for _, action := range actions {
		counts = append(counts, english.Plural(int(s.Actions[action]), ActionText(action), ""))
	}
	return strings.Join(counts, ", ")
}

// ActionText returns an action's name as people write it.
func ActionText(action metadata.Action) string { return strings.ReplaceAll(string(action), "_", " ") }
