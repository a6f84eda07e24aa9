package admin

import (
	"cmp"
	"context"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/levels"
	"github.com/spillway-db/spillway/metadata"
)

// UnknownVersion is that of a node which is down, or runs the first release, which does not tell it.
const UnknownVersion = "unknown"

// Upgrade is how far an upgrade has got.
type Upgrade struct {
	Level metadata.Level `json:"level"`
	// NewestLevel is the highest that the node which answered supports.
	NewestLevel metadata.Level `json:"newest_level"`
	Nodes       []NodeRelease  `json:"nodes"`
	// CanFinish says that the level can rise now. If it is below the newest and cannot, Obstacles say why.
	CanFinish bool     `json:"can_finish"`
	Obstacles []string `json:"obstacles"`
	// Raised says that the call which returned this raised the level.
	Raised bool `json:"raised"`
	Stale  bool `json:"stale"`
}

// NodeRelease is what a node runs.
type NodeRelease struct {
	Name    string          `json:"name"`
	ID      metadata.NodeID `json:"id"`
	State   NodeState       `json:"state"`
	Version string          `json:"version"`
	// MaxLevel is the highest level that it supports. It is absent if the node did not answer.
	MaxLevel metadata.Level `json:"max_level,omitempty"`
}

// UpgradeStatus says which release each node runs.
func (c *Client) UpgradeStatus(ctx context.Context) (Upgrade, error) {
	return decode[Upgrade](wire.NewUpgradesClient(c.Conn).UpgradeStatus(ctx, &wire.UpgradeStatusRequest{}))
}

// FinishUpgrade raises the federation to the newest level, unless a node is down or too old for it.
func (c *Client) FinishUpgrade(ctx context.Context) (Upgrade, error) {
	return decode[Upgrade](wire.NewUpgradesClient(c.Conn).FinishUpgrade(ctx, &wire.FinishUpgradeRequest{}))
}

// upgrades implements the Upgrades service.
type upgrades struct {
	wire.UnimplementedUpgradesServer
	admin *Admin
}

func (u upgrades) UpgradeStatus(ctx context.Context, _ *wire.UpgradeStatusRequest) (*wire.Report, error) {
	state, stale := u.admin.look(ctx)
	return encode(u.admin.upgrade(ctx, state, stale), stale)
}

func (u upgrades) FinishUpgrade(ctx context.Context, _ *wire.FinishUpgradeRequest) (*wire.Report, error) {
	raised, err := u.admin.Levels.Finish(ctx)
	if err != nil {
		return nil, err
	}
	upgrade := u.admin.upgrade(ctx, u.admin.Index.State(), false)
	upgrade.Raised = raised
	return encode(upgrade, false)
}

func (a *Admin) upgrade(ctx context.Context, state *metadata.State, stale bool) Upgrade {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	releases := a.Levels.Survey(ctx, state)
	upgrade := Upgrade{Level: a.Levels.Level(state), NewestLevel: metadata.NewestLevel, Nodes: []NodeRelease{}, Obstacles: []string{}, Stale: stale}
	for _, release := range releases {
		upgrade.Nodes = append(upgrade.Nodes, NodeRelease{
			Name: release.Node.Name, ID: release.Node.ID, State: nodeState(state, release.Node, a.Liveness),
			Version: cmp.Or(release.Version, UnknownVersion), MaxLevel: release.MaxLevel,
		})
	}
	if upgrade.Level >= upgrade.NewestLevel {
		return upgrade
	}
	if upgrade.Obstacles = levels.Obstacles(releases, upgrade.NewestLevel); stale {
		upgrade.Obstacles = append(upgrade.Obstacles, "The metadata index does not answer. 'spillway status' says what to do.")
	}
	upgrade.CanFinish = len(upgrade.Obstacles) == 0
	return upgrade
}

// addReleases takes what the nodes run from upgrade, which may be of an earlier revision.
func (s *Status) addReleases(upgrade Upgrade) {
	versions := make(map[metadata.NodeID]string)
	for _, node := range upgrade.Nodes {
		versions[node.ID] = node.Version
	}
	s.Level = max(s.Level, upgrade.Level)
	s.CanFinishUpgrade = upgrade.CanFinish && upgrade.Level == s.Level && !s.Stale
	for at, node := range s.Nodes {
		version, asked := versions[node.ID]
		s.Nodes[at].Version, s.CanFinishUpgrade = cmp.Or(version, UnknownVersion), s.CanFinishUpgrade && asked
	}
}

// withLevel fills in what a node of the first release leaves out of its status.
func withLevel(status Status, err error) (Status, error) {
	status.Level = max(status.Level, metadata.Level1)
	for at, node := range status.Nodes {
		status.Nodes[at].Version = cmp.Or(node.Version, UnknownVersion)
	}
	return status, err
}
