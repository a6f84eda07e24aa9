package raftgroup

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/spillway-db/spillway/internal/base/durable"
	"github.com/spillway-db/spillway/metadata"
)

// The keys under which raft stores its term and, first of all, a vote.
const (
	currentTermKey = "CurrentTerm"
	voteTermKey    = "LastVoteTerm"
)

var errNewcomer = errors.New("this replica has not yet caught up with its admission, so it does not vote")

// Committed returns a position that the group has reached for good.
func (r *Replica) Committed() metadata.Position {
	index := r.raft.CommitIndex()
	return metadata.Position{Index: index, Term: r.raft.CurrentTerm()}
}

// Prepare makes dir, which must not exist, for a replica that is about to be added to its group.
// admitted is what the leader's Committed returned after any earlier replica on this node was removed.
//
// The node may have voted in the group before, under the same id, and a member that was cut off since
// may still count it. An empty replica would help that member to a majority. So this one follows no
// leader from before admitted, and votes for nobody, itself included, until its log reaches it.
func Prepare(dir string, admitted metadata.Position) error {
	next := dir + ".new"
	if err := errors.Join(os.RemoveAll(next), makeDir(next)); err != nil {
		return err
	}
	state := &stateFile{dir: next}
	if err := state.write(storedState{Salt: rand.Uint32(), Stable: map[string][]byte{}, Admitted: admitted}); err != nil {
		return err
	}
	if err := os.Rename(next, dir); err != nil {
		return err
	}
	return durable.Sync(filepath.Dir(dir))
}

// ballot is raft's StableStore. raft casts no vote that it cannot store, so this is where a newcomer
// abstains.
type ballot struct {
	*logStore
	snapshots *snapshotStore
}

func (b ballot) GetUint64(key []byte) (uint64, error) {
	value, err := b.logStore.GetUint64(key)
	if string(key) == currentTermKey {
		value = max(value, b.state.current().Admitted.Term)
	}
	return value, err
}

func (b ballot) SetUint64(key []byte, value uint64) error {
	_, last := b.bounds()
	if string(key) == voteTermKey && max(last, b.snapshots.latest.Load().Index) < b.state.current().Admitted.Index {
		return errNewcomer
	}
	return b.logStore.SetUint64(key, value)
}
