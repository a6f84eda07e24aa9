package raftgroup

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	defaultSegmentBytes = 8 << 20
	minSegmentBytes     = 4 << 10
	maxSegmentBytes     = 1 << 30

	// commitInterval is how soon followers hear of a commit that no other entry follows. No request waits
	// for that, and an idle leader wakes this often for each follower.
	commitInterval = 400 * time.Millisecond
)

// Replica is the part of a Group that does not depend on its machine's type.
type Replica struct {
	id     metadata.ServiceID
	node   metadata.NodeID
	logger *slog.Logger

	raft      *raft.Raft
	log       *logStore
	snapshots *snapshotStore
	transport *transport
	inbox     *inbox
	memory    memory

	fault *fault
	// ctx ends when the replica begins to stop, and stopped is closed when raft has.
	ctx     context.Context
	cancel  context.CancelCauseFunc
	stopped chan struct{}
	workers sync.WaitGroup
	close   func() error

	// applied is the last index that the machine has applied. raft's AppliedIndex runs ahead of it.
	applied      atomic.Uint64
	snapshotting snapshotting
	// changing is held during a change of members or of leader.
	changing semaphore
	// handover holds proposals back while leadership is being transferred.
	handover sync.RWMutex
	// leaving is when this replica was last asked to hand over to anyone.
	leaving moment
	// configuring guards raft's reloadable configuration.
	configuring sync.Mutex

	// reign is the latest term in which this replica led and applied its barrier.
	reign    atomic.Pointer[reign]
	reignMu  sync.Mutex
	newReign notify.Broadcast
}

func newReplica(id metadata.ServiceID, node metadata.NodeID, logger *slog.Logger) *Replica {
	r := &Replica{
		id:       id,
		node:     node,
		logger:   cmp.Or(logger, slog.Default()).With("group", uint64(id)),
		fault:    newFault(),
		stopped:  make(chan struct{}),
		changing: newSemaphore(),
	}
	r.snapshotting.turn = newSemaphore()
	r.ctx, r.cancel = context.WithCancelCause(context.Background())
	return r
}

func (r *Replica) openStores(dir string, segmentBytes int, vfs types.VFS) (err error) {
	if err := prepareDir(dir); err != nil {
		return err
	}
	if r.snapshots, err = openSnapshotStore(dir, r.fault); err != nil {
		return err
	}
	segmentBytes = min(max(cmp.Or(segmentBytes, defaultSegmentBytes), minSegmentBytes), maxSegmentBytes)
	if r.log, err = openLogStore(dir, segmentBytes, vfs, r.fault, r.logger); err != nil {
		return err
	}
	latest := r.snapshots.latest.Load()
	if err := r.log.follow(latest.Index, latest.Term); err != nil {
		return errors.Join(err, r.log.Close())
	}
	return nil
}

// bootstrap founds the group with one write. raft's own takes two, and a crash between them leaves a
// replica that has state but no members.
func (r *Replica) bootstrap() error {
	if exists, err := raft.HasExistingState(r.log, ballot{r.log, r.snapshots}, r.snapshots); exists || err != nil {
		return err
	}
	founder := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(r.node), Address: raft.ServerAddress(r.node)}}}
	return r.log.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(founder)})
}

func (r *Replica) start(network *peer.Network, machine raft.FSM, bootstrap bool) error {
	r.inbox = newInbox(r)
	stopServing, err := network.Handle(peer.Raft(r.id), r.inbox.serve)
	if err != nil {
		return err
	}
	if bootstrap {
		err = r.bootstrap()
	}
	if err == nil {
		r.transport = newTransport(r, network)
		err = r.startRaft(machine)
	}
	if err != nil {
		stopServing()
		return err
	}
	close(r.inbox.open)

	r.workers.Go(r.survey)
	r.workers.Go(r.watchLeadership)
	r.workers.Go(r.watchLeader)
	r.workers.Go(r.snapshotAsBackstop)
	r.workers.Go(func() {
		select {
		case <-r.ctx.Done():
		case <-r.fault.raised:
			r.logger.Error("a raft replica has failed", "error", r.Err())
			r.cancel(errClosed)
		}
		stopServing()
		_ = r.raft.Shutdown().Error() // It only waits; it is always nil.
		close(r.stopped)
	})
	r.close = sync.OnceValue(func() error {
		r.cancel(errClosed)
		r.workers.Wait()
		r.inbox.wait()
		r.noteCommit()
		return errors.Join(r.log.Close(), r.memory.gauge.close())
	})
	return nil
}

func (r *Replica) startRaft(machine raft.FSM) error {
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(r.node)
	config.Logger = newLibraryLogger(r.logger)
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = leaderTimeout, leaderTimeout, leaderTimeout
	config.CommitTimeout = commitInterval
	config.BatchApplyCh = true
	config.ShutdownOnRemove = false
	config.NoLegacyTelemetry = true
	// Every snapshot goes through TakeSnapshot.
	config.SnapshotInterval, config.SnapshotThreshold = 24*time.Hour, math.MaxUint64

	// The log store ends the goroutine that meets damage, so it must not be the caller's.
	var err error
	var starting sync.WaitGroup
	starting.Go(func() {
		r.raft, err = raft.NewRaft(config, machine, markedLog{r.log, r}, markedBallot{ballot{r.log, r.snapshots}, r}, r.snapshots, r.transport)
	})
	starting.Wait()
	if r.raft == nil {
		return cmp.Or(r.Err(), err)
	}
	return nil
}

func (r *Replica) reconfigure(edit func(*raft.ReloadableConfig)) error {
	r.configuring.Lock()
	defer r.configuring.Unlock()
	config := r.raft.ReloadableConfig()
	edit(&config)
	return r.raft.ReloadConfig(config)
}

func (r *Replica) name(node metadata.NodeID) string { return r.transport.network.Name(node) }

// Leader returns the node that this replica last heard from as leader, or "". It is only a hint.
func (r *Replica) Leader() metadata.NodeID {
	if r.ctx.Err() != nil {
		return ""
	}
	_, id := r.raft.LeaderWithID()
	return metadata.NodeID(id)
}

// Failed is closed when the replica has stopped for good, because a write failed, its files are
// damaged or its machine returned an error. It must still be closed.
func (r *Replica) Failed() <-chan struct{} { return r.fault.raised }

// Err returns why the replica failed, or nil.
func (r *Replica) Err() error { return r.fault.Err() }

// Close stops the replica, and returns once the machine is no longer being called. To spare writers
// an election, a leader should Transfer first.
func (r *Replica) Close() error { return r.close() }
