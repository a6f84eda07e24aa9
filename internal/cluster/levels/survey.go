package levels

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

const (
	askLimit  = 5 * time.Second
	askAtOnce = 32
)

// Release is what one node runs.
type Release struct {
	Node *metadata.Node
	// Version is empty for the first release, which does not tell it.
	Version string
	// MaxLevel is the highest level that it supports. It is zero if the node gave no answer, and Err says why.
	MaxLevel metadata.Level
	Err      error
}

var errDown = status.Error(codes.Unavailable, "it is down")

// Level returns state's level, or the data directory's if the index has not answered since the node started.
func (m *Member) Level(state *metadata.State) metadata.Level {
	if state.Revision == 0 {
		return m.config.Directory.Level()
	}
	return state.Level()
}

// Survey asks each of state's participants what it runs. The answers are in order of name.
func (m *Member) Survey(ctx context.Context, state *metadata.State) []Release {
	nodes := state.Participants()
	slices.SortFunc(nodes, func(a, b *metadata.Node) int { return cmp.Compare(a.Name, b.Name) })
	releases := make([]Release, len(nodes))
	m.askEach(ctx, nodes, func(ctx context.Context, at int, client wire.LevelsClient) error {
		answer, err := client.Release(ctx, &wire.ReleaseRequest{})
		releases[at].Version, releases[at].MaxLevel = answer.GetVersion(), metadata.Level(answer.GetMaxLevel())
		return err
	}, func(at int, err error) {
		if releases[at].Node = nodes[at]; status.Code(err) == codes.Unimplemented {
			releases[at].MaxLevel = metadata.Level1
		} else {
			releases[at].Err = err
		}
	})
	return releases
}

// askEach calls ask for each node that is up, and done with every node's outcome, from many goroutines.
func (m *Member) askEach(ctx context.Context, nodes []*metadata.Node, ask func(context.Context, int, wire.LevelsClient) error, done func(int, error)) {
	ctx, cancel := context.WithTimeout(ctx, askLimit)
	defer cancel()
	var askers errgroup.Group
	askers.SetLimit(askAtOnce)
	for at, node := range nodes {
		askers.Go(func() error {
			conn, err := m.config.Network.Conn(node.ID)
			if !m.config.Alive(node.ID) {
				err = errDown
			} else if err == nil {
				err = ask(ctx, at, wire.NewLevelsClient(conn))
			}
			done(at, err)
			return nil
		})
	}
	_ = askers.Wait() // The askers report failure through done.
}

// Obstacle says why the node keeps the federation from level, and what to do. It is empty if it does not.
func (r Release) Obstacle(level metadata.Level) string {
	name := r.Node.Name
	switch {
	case r.MaxLevel >= level:
		return ""
	case r.Node.Standing == metadata.Removed:
		return fmt.Sprintf("Node %s was removed and still holds copies. Wait until the others have taken those over.", name)
	case r.Err != nil:
		return fmt.Sprintf("Node %s does not answer (%s). Start it with this release, or if it is gone for good run 'spillway remove %[1]s'.",
			name, status.Convert(r.Err).Message())
	default:
		return fmt.Sprintf("Node %s runs an older release, which supports only level %d. Restart it with this release.", name, r.MaxLevel)
	}
}

// Obstacles returns what keeps the federation from level.
func Obstacles(releases []Release, level metadata.Level) []string {
	obstacles := []string{}
	for _, release := range releases {
		if obstacle := release.Obstacle(level); obstacle != "" {
			obstacles = append(obstacles, obstacle)
		}
	}
	return obstacles
}
