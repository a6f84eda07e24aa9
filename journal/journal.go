// Package journal is a data service's live journal: a raft log for durability, and the cells of that
// log in sorted generations in memory.
//
// Writes go to the live generation. A seal closes it and opens the next, without pausing writers. Once
// the sealed cells are in segments, a release drops the generation and carries forward the rest. The
// journal also holds the ranges that it may accept writes for and the ids of recent requests, so both
// are checked as each entry is applied, alike on every replica.
//
// It is a part of the spillway binary. Programs should import package client.
package journal

import (
	"context"
	"log/slog"
	"sync"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/metadata"
)

// Config describes one replica of a journal.
type Config struct {
	Service metadata.ServiceID
	Node    metadata.NodeID
	Dir     string
	Network *peer.Network
	// Bootstrap starts a new journal with this node as its one voter, unless Dir holds one.
	Bootstrap bool
	// Size is the overflow threshold, in bytes of memory.
	Size int64
	// Witnesses expose a Dir that is an older copy.
	Witnesses raftgroup.Witnesses
	Logger    *slog.Logger
}

// Journal is one replica.
type Journal struct {
	machine *machine
	group   *raftgroup.Group[applied]
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Open starts a replica, which rebuilds its generations from its snapshot and log.
func Open(config Config) (*Journal, error) {
	j := &Journal{machine: newMachine(config.Size)}
	var err error
	j.group, err = raftgroup.Open(raftgroup.Config[applied]{
		ID: config.Service, Node: config.Node, Dir: config.Dir, Network: config.Network,
		Machine: j.machine, Bootstrap: config.Bootstrap, Witnesses: config.Witnesses, Logger: config.Logger,
		// Log files are deleted whole, so they should be small beside a generation.
		LogSegmentBytes: int(min(max(config.Size/4, 1<<20), 16<<20)),
	})
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	j.stop = stop
	j.workers.Go(func() { j.group.SnapshotOn(ctx, j.machine.snapshotDue) })
	return j, nil
}

// Replica returns the journal's raft replica, for membership and leadership.
func (j *Journal) Replica() *raftgroup.Replica { return j.group.Replica }

// Lead calls serve for each term in which this replica leads, until ctx ends. The context that serve
// gets ends with the term, and so does the Leader.
func (j *Journal) Lead(ctx context.Context, serve func(context.Context, *Leader)) {
	j.group.Lead(ctx, func(ctx context.Context, term uint64) {
		ctx, stop := context.WithCancel(ctx)
		leader := &Leader{journal: j, term: term, ended: ctx.Done(), queue: newQueue(j.machine.fullBytes)}
		var committers sync.WaitGroup
		for range entriesInFlight {
			committers.Go(func() { leader.commit(ctx) })
		}
		serve(ctx, leader)
		stop()
		committers.Wait()
		leader.queue.close()
	})
}

// Close stops the replica.
func (j *Journal) Close() error {
	j.stop()
	err := j.group.Close()
	j.workers.Wait()
	return err
}
