package levels

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/metadata"
)

// maxTries bounds the repeats of a command that lost a race with a change of members or of leader.
const maxTries = 4

// Finish raises the federation to the newest level of this release, and reports whether it was lower. It
// is safe to repeat, and to run on several nodes at once. Its errors are gRPC statuses.
func (m *Member) Finish(ctx context.Context) (raised bool, err error) {
	const level = metadata.NewestLevel
	if err := m.config.Index.Sync(ctx); err != nil {
		return false, err
	}
	raised = m.config.Index.State().Level() < level
	for try := 1; m.config.Index.State().Level() < level; try++ {
		err := m.raise(ctx, m.config.Index.State(), level)
		// The command may have taken effect unheard, or another node's may have.
		if err != nil && m.config.Index.State().Level() < level && (!errors.Is(err, metadata.ErrConflict) || try == maxTries) {
			return false, metaindex.RefusalStatus(err)
		}
	}
	if err := m.config.MarkStore(ctx, level); err != nil {
		return false, status.Errorf(codes.Unavailable,
			"the federation is at level %d, but the segment store is not marked with it yet, which the nodes keep trying: %v", level, err)
	}
	return raised, nil
}

// raise makes one try, in state's edition.
func (m *Member) raise(ctx context.Context, state *metadata.State, level metadata.Level) error {
	// Asking first means that the usual refusals leave no mark on any node.
	releases := m.Survey(ctx, state)
	if obstacles := Obstacles(releases, level); len(obstacles) > 0 {
		return refusal(state, obstacles)
	}
	err := m.pledgeAndRaise(ctx, state, releases, level)
	if err == nil {
		return nil
	}
	// This frees the nodes that pledged, and settles the command's fate.
	if unsettled := m.endEdition(ctx, state.Index.Edition); unsettled != nil {
		return status.Errorf(codes.Unavailable, "the level may or may not have risen; see 'spillway upgrade status', and run this again: %s",
			status.Convert(unsettled).Message())
	}
	return err
}

func (m *Member) pledgeAndRaise(ctx context.Context, state *metadata.State, releases []Release, level metadata.Level) error {
	command := &metadata.RaiseLevel{To: level, Edition: state.Index.Edition}
	var nodes []*metadata.Node
	for _, release := range releases {
		nodes, command.Pledged = append(nodes, release.Node), append(command.Pledged, release.Node.ID)
	}
	m.askEach(ctx, nodes, func(ctx context.Context, _ int, client wire.LevelsClient) error {
		_, err := client.Pledge(ctx, &wire.PledgeRequest{Level: uint32(level), Edition: command.Edition})
		return err
	}, func(at int, err error) {
		if status.Code(err) == codes.Unimplemented {
			releases[at] = Release{Node: nodes[at], MaxLevel: metadata.Level1}
		} else if err != nil {
			releases[at] = Release{Node: nodes[at], Err: err}
		}
	})
	if obstacles := Obstacles(releases, level); len(obstacles) > 0 {
		return refusal(state, obstacles)
	}
	_, err := m.config.Index.Propose(ctx, metadata.Command{RaiseLevel: command})
	return err
}

func refusal(state *metadata.State, obstacles []string) error {
	return status.Errorf(codes.FailedPrecondition, "the upgrade cannot be finished yet, so the federation stays at level %d:\n  %s",
		state.Level(), strings.Join(obstacles, "\n  "))
}
