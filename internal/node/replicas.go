package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/metadata"
)

// handOverLimit bounds the wait for other voters to take over at a graceful stop.
const handOverLimit = 2 * time.Second

// replica is a journal's or the metadata index's.
type replica interface {
	Raft() *raftgroup.Replica
	// Run serves in each term that the replica leads, until ctx ends.
	Run(ctx context.Context)
	Close() error
}

// replicas runs exactly those raft replicas that the metadata index lists for this node.
type replicas struct {
	node *Node
	// stricken fires when a replica has run out of disk space, or met damage.
	stricken notify.Nudge
	// damaged holds the replicas that wait to be rebuilt. Once follow runs, it alone uses this.
	damaged map[metadata.ServiceID]bool

	mu        sync.Mutex
	running   map[metadata.ServiceID]*runningReplica
	suspended map[metadata.ServiceID]suspension
}

func newReplicas(n *Node) *replicas {
	return &replicas{
		node: n, stricken: notify.NewNudge(), damaged: make(map[metadata.ServiceID]bool),
		running: make(map[metadata.ServiceID]*runningReplica), suspended: make(map[metadata.ServiceID]suspension),
	}
}

type runningReplica struct {
	replica
	bootstrap bool
	stop      context.CancelFunc
	workers   sync.WaitGroup
}

func (r *replicas) open(id metadata.ServiceID, bootstrap bool) error {
	if !bootstrap {
		if err := raftgroup.Intact(r.node.dir.groupDir(id)); err != nil {
			return err
		}
	}
	opened, err := r.node.openReplica(id, bootstrap)
	if err != nil {
		return err
	}
	if err := r.node.rewind.vetOpened(id, opened.Raft()); err != nil {
		return errors.Join(err, opened.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	running := &runningReplica{replica: opened, bootstrap: bootstrap, stop: stop}
	running.workers.Go(func() { opened.Run(ctx) })
	running.workers.Go(func() {
		select {
		case <-opened.Raft().Failed():
			if err := opened.Raft().Err(); headroom.IsNoSpace(err) || errors.Is(err, raftgroup.ErrDamaged) {
				r.stricken.Send()
			} else {
				r.node.fail(r.node.rewind.explainStop(fmt.Errorf("the replica in %s has stopped: %w", r.node.dir.groupDir(id), err)))
			}
		case <-ctx.Done():
		}
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.running[id] = running
	return nil
}

func (r *replicas) close(id metadata.ServiceID) error {
	r.mu.Lock()
	running := r.running[id]
	delete(r.running, id)
	r.mu.Unlock()
	if running == nil {
		return nil
	}
	running.stop()
	// Closing first fails the proposals that the workers may be waiting for.
	err := running.Close()
	running.workers.Wait()
	if headroom.IsNoSpace(err) {
		// Only the note of a clean stop is lost, so the next start is as after a crash.
		return nil
	}
	return err
}

func (r *replicas) all() map[metadata.ServiceID]*runningReplica {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.running)
}

// Close stops every replica. Nothing may open one meanwhile.
func (r *replicas) Close() error {
	var err error
	for id := range r.all() {
		err = errors.Join(err, r.close(id))
	}
	return err
}

// awaitIndex returns once the node has a copy of the index.
func (r *replicas) awaitIndex(ctx context.Context) error {
	for changed := r.node.index.Changed(); r.node.index.State().Revision == 0; changed = r.node.index.Changed() {
		if err := r.await(ctx, changed, nil); err != nil {
			return err
		}
	}
	return nil
}

// follow opens and deletes replicas as the index changes, until ctx ends. It comes after awaitIndex.
func (r *replicas) follow(ctx context.Context) error {
	stored, err := r.node.dir.groups()
	if err != nil {
		return err
	}
	for {
		changed := r.node.index.Changed()
		state := r.node.index.State()
		if stored, err = r.align(ctx, state, stored); err != nil {
			return err
		}
		// A replica that could not be made waits for disk space, whose return changes nothing in the index.
		var retry <-chan time.Time
		if slices.ContainsFunc(listedGroups(state, r.node.identity.Node), func(id metadata.ServiceID) bool { return !slices.Contains(stored, id) }) {
			retry = time.After(reopenPause)
		}
		if err := r.await(ctx, changed, retry); err != nil {
			return err
		}
	}
}

// align takes and returns the groups that have directories here.
func (r *replicas) align(ctx context.Context, state *metadata.State, stored []metadata.ServiceID) ([]metadata.ServiceID, error) {
	self, running := r.node.identity.Node, r.all()
	listed := listedGroups(state, self)
	var unmade []metadata.ServiceID
	for _, id := range listed {
		if running[id] != nil || r.isSuspended(id) || r.damaged[id] {
			continue
		}
		group, _ := state.Group(id)
		bootstrap := id != metadata.IndexGroup && group.Term == 0 && state.Service(id).Home == self
		var err error
		switch isNew := !slices.Contains(stored, id) && !bootstrap; {
		case isNew && slices.Contains(group.Voters, self):
			err = r.quarantine(id, r.missing(id))
		case isNew:
			if err = r.create(id, group.Listed); headroom.IsNoSpace(err) {
				unmade, err = append(unmade, id), r.node.disks.ballast.Drop()
			}
		default:
			err = r.launch(id, bootstrap)
		}
		if err != nil {
			return nil, err
		}
	}
	for _, id := range stored {
		if slices.Contains(listed, id) {
			continue
		}
		deleted, err := r.delete(ctx, id)
		if err != nil {
			return nil, err
		}
		if !deleted {
			listed = append(listed, id)
		}
	}
	return slices.DeleteFunc(listed, func(id metadata.ServiceID) bool { return slices.Contains(unmade, id) }), nil
}

// create makes a new replica and launches it. If it fails for lack of space, there is no directory yet.
func (r *replicas) create(id metadata.ServiceID, admitted metadata.Position) error {
	dir := r.node.dir.groupDir(id)
	err := raftgroup.Prepare(dir, admitted)
	// If only the last sync failed then the directory is there, and opening it repeats that sync.
	if err == nil || (headroom.IsNoSpace(err) && raftgroup.Intact(dir) == nil) {
		return r.launch(id, false)
	}
	return err
}

// missing refuses to start a voter empty. It would have forgotten what it acknowledged, and could elect
// a leader that lacks it.
func (r *replicas) missing(id metadata.ServiceID) error {
	return fmt.Errorf("%s is missing", r.node.dir.groupDir(id))
}

func listedGroups(state *metadata.State, node metadata.NodeID) []metadata.ServiceID {
	var listed []metadata.ServiceID
	if state.Index.Includes(node) {
		listed = append(listed, metadata.IndexGroup)
	}
	for service := range state.Services {
		if service.Group.Includes(node) {
			listed = append(listed, service.ID)
		}
	}
	return listed
}

// delete removes a replica that the index no longer lists, and reports whether it did. The leader may
// have taken it back meanwhile. Once closed it cannot be promoted, so a fresh look then settles that.
func (r *replicas) delete(ctx context.Context, id metadata.ServiceID) (bool, error) {
	if err := r.close(id); err != nil {
		return false, err
	}
	if err := r.node.index.Sync(ctx); err != nil {
		r.node.logger.Debug("keeping a replica until the metadata index answers", "group", id, "error", err)
	} else if group, _ := r.node.index.State().Group(id); !group.Includes(r.node.identity.Node) {
		r.forgetSuspension(id)
		err := r.node.rewind.destroy(id)
		if headroom.IsNoSpace(err) {
			return false, r.node.disks.ballast.Drop()
		}
		delete(r.damaged, id)
		return true, err
	}
	if ctx.Err() != nil || r.isSuspended(id) || r.damaged[id] {
		return false, nil //nolint:nilerr // A node that is stopping keeps the replica, and looks again at its next start.
	}
	// The index may need this very replica in order to answer.
	return false, r.launch(id, false)
}

// handOver gives away each leadership, so that writers do not wait for an election. The index goes
// first, since a journal's new leader needs it.
func (r *replicas) handOver() {
	running := r.all()
	for _, one := range running {
		one.Raft().Leave()
	}
	for _, id := range slices.Sorted(maps.Keys(running)) {
		raft := running[id].Raft()
		if raft.Leader() != r.node.identity.Node {
			continue
		}
		ctx, cancel := context.WithTimeout(context.Background(), handOverLimit)
		if err := raft.Transfer(ctx, ""); err != nil && !errors.Is(err, raftgroup.ErrNoSuccessor) {
			r.node.logger.Info("stopping without handing over a leadership", "group", id, "error", err)
		}
		cancel()
	}
}
