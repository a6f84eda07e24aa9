package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/metadata"
)

// A damaged replica is rebuilt by leaving its group and joining it again:
//
//  1. Its node closes it, and marks it as damaged in the metadata index.
//  2. The leader removes it from raft, and then unlists it.
//  3. The node deletes it, as it does any unlisted replica, and withdraws the mark.
//  4. The leader recruits a learner, which gets a vote once it has caught up.
//
// So it never votes without the entries that it once acknowledged, and its files stay as they are until
// a majority has done without them.

// markLimit keeps an index that does not answer from holding up the node's other replicas.
const markLimit = 2 * time.Second

// quarantine keeps a closed replica from being opened. It returns cause if the node has no reason to go
// on: it is alone, or the index that would record the damage has lost its majority by it.
func (r *replicas) quarantine(id metadata.ServiceID, cause error) error {
	known, state := r.node.identity, r.node.index.State()
	nodes, voters := len(known.Peers), known.Voters
	if state.Revision > 0 {
		nodes, voters = len(slices.Collect(state.Nodes)), state.Index.Voters
	}
	if nodes < 2 || (id == metadata.IndexGroup && len(voters) < 3 && slices.Contains(voters, known.Node)) {
		return r.node.withWayOut(cause)
	}
	r.node.logger.Error("a replica is damaged; it will be rebuilt if a majority of its group is sound", "group", id, "error", cause)
	r.forgetSuspension(id)
	r.damaged[id] = true
	return nil
}

// repair closes the replicas that have met damage, and brings the marks in the index up to date. It
// reports whether to call again soon.
func (r *replicas) repair(ctx context.Context) (waiting bool, err error) {
	for id, running := range r.all() {
		if cause := running.Raft().Err(); errors.Is(cause, raftgroup.ErrDamaged) {
			cause = errors.Join(fmt.Errorf("the replica in %s has stopped: %w", r.node.dir.groupDir(id), cause), r.close(id))
			if err := r.quarantine(id, cause); err != nil {
				return false, err
			}
		}
	}
	self, state := r.node.identity.Node, r.node.index.State()
	for id, group := range state.Groups {
		damaged := r.damaged[id] || r.node.rewind.isStalled(id)
		if slices.Contains(group.Damaged, self) == damaged || state.Revision == 0 {
			continue
		}
		marking, cancel := context.WithTimeout(ctx, markLimit)
		_, err := r.node.index.Propose(marking, metadata.Command{MarkDamaged: &metadata.MarkDamaged{Group: id, Node: self, Damaged: damaged}})
		cancel()
		if err != nil {
			r.node.logger.Debug("could not tell the metadata index about a damaged replica", "group", id, "error", err)
			waiting = true
		}
	}
	return waiting, nil
}
