package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/metadata"
)

const (
	stallCheckEvery = time.Second
	// stallAfter outlasts the election of a good copy that is starting at the same time.
	stallAfter = 4 * time.Second
)

// witnesses returns what can tell a replica that it is an older copy.
func (g *rewindGuard) witnesses(id metadata.ServiceID) raftgroup.Witnesses {
	return raftgroup.Witnesses{
		File: g.node.dir.highWaterFile(id), Stored: g.deposited[id],
		Reached: func() metadata.Position { return reached(g.node.index.State(), id) },
	}
}

// reached returns what the index shows a group to have committed. A leader commits an entry before it
// announces its term, and a build stores only what has been applied.
func reached(state *metadata.State, id metadata.ServiceID) metadata.Position {
	group, _ := state.Group(id)
	position := metadata.Position{Index: group.Listed.Index, Term: group.Term}
	for owned := range state.Owned(id) {
		position.Index = max(position.Index, owned.Floor)
	}
	return position
}

// olderCopy says what is older than what.
func (g *rewindGuard) olderCopy(id metadata.ServiceID, short *raftgroup.Shortfall) error {
	dir := g.node.dir.groupDir(id)
	switch {
	case short.Own && g.wholeDir:
		return fmt.Errorf("the data directory %s is older than the segment store's record of it; in %s, %w", g.node.dir.path, dir, short)
	case short.Own:
		return fmt.Errorf("%s is older than the rest of its data directory: %w", dir, short)
	case id == metadata.IndexGroup:
		return fmt.Errorf("%s is older than the metadata index on other nodes: %w", dir, short)
	}
	return fmt.Errorf("%s is older than the metadata index: %w", dir, short)
}

func (g *rewindGuard) putBack(id metadata.ServiceID) string {
	dir := g.node.dir.groupDir(id)
	if g.wholeDir && len(g.node.identity.Peers) < 2 {
		dir = g.node.dir.path
	}
	return fmt.Sprintf("stop the node and put back the newer copy of %s; %s", dir, g.orRecover())
}

// examineAlone looks at all the replicas of a lone node before it opens one. Otherwise the index would move
// on before a journal was refused, and a newer copy of the whole directory could no longer be put back.
func (g *rewindGuard) examineAlone() error {
	n := g.node
	groups, err := n.dir.groups()
	if err != nil || len(n.identity.Peers) > 1 {
		return err
	}
	g.ends = make(map[metadata.ServiceID]metadata.Position)
	for _, id := range groups {
		end, err := raftgroup.Examine(id, n.dir.groupDir(id), g.witnesses(id), n.logger)
		switch short, older := errors.AsType[*raftgroup.Shortfall](err); {
		case older:
			return g.refuse(g.olderCopy(id, short), g.putBack(id))
		case err == nil:
			g.ends[id] = end
		case !errors.Is(err, raftgroup.ErrDamaged) && !headroom.IsNoSpace(err):
			// Those two are met again, and dealt with, when the replica is opened.
			return fmt.Errorf("open the replica in %s: %w", n.dir.groupDir(id), err)
		}
	}
	return nil
}

// vetAlone compares a lone node's journals with its index, which exposes those that were never marked.
func (g *rewindGuard) vetAlone(state *metadata.State) error {
	for service := range state.Services {
		end, examined := g.ends[service.ID]
		needs := reached(state, service.ID)
		if examined && g.isSoleVoter(service.Group.Voters) && (end.Index < needs.Index || end.Term < needs.Term) {
			return g.refuse(g.olderCopy(service.ID, &raftgroup.Shortfall{Has: end, Needs: needs}), g.putBack(service.ID))
		}
	}
	return nil
}

func (g *rewindGuard) isSoleVoter(voters []metadata.NodeID) bool {
	return slices.Equal(voters, []metadata.NodeID{g.node.identity.Node})
}

// vetOpened fails for an older copy of a group's only voter, which counts as damage. Any other is left to be
// healed by its leader.
func (g *rewindGuard) vetOpened(id metadata.ServiceID, opened *raftgroup.Replica) error {
	g.weighed.Store(id, true)
	short := opened.Shortfall()
	if short == nil {
		return nil
	}
	listed := g.node.identity.Voters
	if state := g.node.index.State(); state.Revision > 0 {
		group, _ := state.Group(id)
		listed = group.Voters
	}
	if voters, _ := opened.Members(); g.isSoleVoter(voters) && g.isSoleVoter(listed) {
		g.raise(id, short, g.putBack(id))
		g.shelved.Store(id, true)
		return unhealable{fmt.Errorf("%w: %w; %s", ErrRewound, g.olderCopy(id, short), g.putBack(id))}
	}
	if short.Own {
		g.node.logger.Warn("a replica is an older copy; it will catch up if another voter has what it lacks", "group", id, "error", g.olderCopy(id, short))
	}
	return nil
}

// unhealable has a replica quarantined, without calling its files damaged.
type unhealable struct{ error }

func (u unhealable) Unwrap() []error { return []error{u.error, raftgroup.ErrDamaged} }

func olderTopic(id metadata.ServiceID) health.Topic {
	if id == metadata.IndexGroup {
		return health.Topic{Kind: health.Behind, Subject: "the metadata index is an older copy, and no voter in reach has what it lacks"}
	}
	return health.Topic{Kind: health.Behind, Subject: fmt.Sprintf("the journal of data service %d is an older copy, and no voter in reach has what it lacks", id)}
}

func (g *rewindGuard) raise(id metadata.ServiceID, short *raftgroup.Shortfall, next string) {
	g.node.health.Raise(olderTopic(id), g.olderCopy(id, short).Error(), next)
}

// destroy deletes a replica that the index does not list, and then its mark.
func (g *rewindGuard) destroy(id metadata.ServiceID) error {
	dir := g.node.dir.groupDir(id)
	if raftgroup.Intact(dir) == nil {
		if err := g.vetDeletion(id, g.node.index.State()); err != nil {
			return err
		}
	}
	if err := raftgroup.Destroy(dir); err != nil {
		return err
	}
	g.node.health.Clear(olderTopic(id))
	return os.RemoveAll(g.node.dir.highWaterFile(id))
}

// vetDeletion fails if a replica is unlisted only because the index is the older of the two.
func (g *rewindGuard) vetDeletion(id metadata.ServiceID, state *metadata.State) error {
	mark, err := raftgroup.ReadHighWater(g.node.dir.highWaterFile(id))
	switch group, exists := state.Group(id); {
	case err != nil:
		return err
	case uint64(id) > state.LastID:
		return g.indexOlderThan(id, fmt.Errorf("the index has given out ids only up to %d", state.LastID))
	case exists && mark.Admitted > group.Listed.Index:
		return g.indexOlderThan(id, fmt.Errorf("the replica joined its group at entry %d, and the index knows the members only as of entry %d", mark.Admitted, group.Listed.Index))
	}
	return nil
}

// explainStop adds the way out to the failure of a leader that a follower has contradicted.
func (g *rewindGuard) explainStop(err error) error {
	if !errors.Is(err, raftgroup.ErrForked) {
		return err
	}
	return fmt.Errorf("%w: %w; %s", ErrRewound, err, g.forkRemedy())
}

func (g *rewindGuard) forkRemedy() string {
	return fmt.Sprintf("most voters are older copies than the one that contradicts them, so stop every node and run '%s', with a --from for that node's data directory too", g.node.recoverCommand())
}

func (g *rewindGuard) isStalled(id metadata.ServiceID) bool { return (*g.stalled.Load())[id] }

// hasLost reports whether a service has only older copies left, this node's among them. The node can still
// serve all other partitions, so it does not wait for that one.
func (g *rewindGuard) hasLost(service *metadata.Service) bool {
	if service == nil || !service.Group.Lost() {
		return false
	}
	_, shelved := g.shelved.Load(service.ID)
	return shelved || g.isStalled(service.ID)
}

// watchReplicas reports the older copies that no leader comes to heal, until ctx ends. They are marked as
// damaged meanwhile, so that requests for their partitions fail at once if they are a majority.
func (g *rewindGuard) watchReplicas(ctx context.Context) {
	forkTopic := health.Topic{Kind: health.Behind, Subject: "a leader lacks entries that were committed"}
	leaderless := make(map[metadata.ServiceID]time.Time)
	for notify.Wait(ctx, nil, notify.Beat(stallCheckEvery)) == nil {
		stalled, still := make(map[metadata.ServiceID]bool), make(map[metadata.ServiceID]time.Time)
		var contradicted []string
		for id, running := range g.node.replicas.all() {
			raft := running.Raft()
			if raft.Contradicted() {
				contradicted = append(contradicted, g.node.dir.groupDir(id))
			}
			if raft.Leader() != "" {
				continue
			}
			if still[id] = leaderless[id]; still[id].IsZero() {
				still[id] = time.Now()
			}
			if time.Since(still[id]) >= stallAfter && g.reportStall(id, raft) {
				stalled[id] = true
			}
		}
		if leaderless = still; len(contradicted) == 0 {
			g.node.health.Clear(forkTopic)
		} else {
			g.node.health.Raise(forkTopic, fmt.Sprintf("they are kept in %s", slices.Min(contradicted)), g.forkRemedy())
		}
		earlier := *g.stalled.Swap(&stalled)
		for id := range earlier {
			if !stalled[id] {
				g.node.health.Clear(olderTopic(id))
			}
		}
		if !maps.Equal(earlier, stalled) {
			g.node.replicas.stricken.Send()
		}
	}
}

// reportStall reports whether a replica without a leader is an older copy, and not one that merely lags.
func (g *rewindGuard) reportStall(id metadata.ServiceID, raft *raftgroup.Replica) bool {
	short := raft.Shortfall()
	if short == nil || (!short.Own && !g.isStalled(id) && !raft.MajorityFallsShort()) {
		return false
	}
	next := "start any voter that is down; if none has a newer copy, " + g.putBack(id)
	if g.raise(id, short, next); !g.isStalled(id) {
		g.node.logger.Error("a replica is an older copy, and no voter in reach has what it lacks", "group", id, "error", g.olderCopy(id, short), "next", next)
	}
	return true
}
