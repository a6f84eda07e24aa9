// Package raftgroup runs one replica of a hashicorp/raft group, on raft-wal and the peer port.
//
// It keeps the libraries' known faults away from its callers. docs/internals/replication.md lists them, and
// each remedy is explained where it is made.
package raftgroup

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/hashicorp/raft"
	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

// MaxEntryBytes caps a proposal. raft-wal would write a larger entry and then be unable to read it.
const MaxEntryBytes = 63 << 20

var (
	// ErrNotLeader means that this replica does not lead, and has logged nothing for the call.
	ErrNotLeader = errors.New("not the leader")
	// ErrUnknown means that a proposal may or may not commit.
	ErrUnknown = errors.New("the outcome of the proposal is unknown")
	// ErrTooLarge refuses a proposal of more than MaxEntryBytes.
	ErrTooLarge = errors.New("the entry is too large for the raft log")
	// ErrDamaged marks data that is missing or fails its checksum.
	ErrDamaged = errors.New("damaged data")
	// errClosed means that the replica has stopped.
	errClosed = errors.New("the replica has stopped")
)

// Config describes a replica.
type Config[R any] struct {
	ID      metadata.ServiceID
	Node    metadata.NodeID
	Dir     string
	Network *peer.Network
	Machine Machine[R]
	// Bootstrap makes this replica the group's one voter, unless Dir already has state.
	Bootstrap bool
	// LogSegmentBytes is the size of the log's files, which are preallocated. It defaults to 8 MiB.
	LogSegmentBytes int
	Witnesses       Witnesses
	Logger          *slog.Logger
}

// Group is a replica whose machine answers each entry with an R.
type Group[R any] struct{ *Replica }

// Open restores the machine from the latest snapshot and starts the replica. The entries after the
// snapshot are applied once they are known to be committed.
func Open[R any](config Config[R]) (*Group[R], error) { return open(config, newLogFS()) }

func open[R any](config Config[R], vfs types.VFS) (*Group[R], error) {
	if config.Node == "" || config.Dir == "" || config.Network == nil || config.Machine == nil {
		return nil, errors.New("a raft group needs a node, a directory, a network and a machine")
	}
	r := newReplica(config.ID, config.Node, config.Logger)
	err := r.openStores(config.Dir, config.LogSegmentBytes, vfs)
	if err == nil {
		if err = r.recall(config.Witnesses); err == nil {
			err = r.start(config.Network, fsm[R]{config.Machine, r}, config.Bootstrap)
		}
		if err != nil {
			err = errors.Join(err, r.log.Close(), r.memory.gauge.close())
		}
	}
	if err != nil {
		r.cancel(errClosed)
		return nil, fmt.Errorf("open raft group %d in %s: %w", config.ID, config.Dir, err)
	}
	return &Group[R]{r}, nil
}

// Proposal is an entry on its way through the log.
type Proposal[R any] struct {
	future raft.ApplyFuture
	err    error
}

// Propose logs data, which must not be modified afterwards. Entries keep the order of the calls. It
// waits only while raft's queue is full or leadership is being handed over.
func (g *Group[R]) Propose(data []byte) Proposal[R] {
	if len(data) > MaxEntryBytes {
		return Proposal[R]{err: fmt.Errorf("%w: %d bytes, of at most %d", ErrTooLarge, len(data), MaxEntryBytes)}
	}
	g.handover.RLock()
	defer g.handover.RUnlock()
	if g.ctx.Err() != nil || g.Err() != nil || g.raft.State() != raft.Leader {
		return Proposal[R]{err: ErrNotLeader}
	}
	return Proposal[R]{future: abandonOn(g.stopped, g.raft.Apply(data, 0))}
}

// Wait returns the machine's result, or ErrNotLeader, ErrUnknown or ErrTooLarge. Call it once.
func (p Proposal[R]) Wait() (R, error) {
	var none R
	if p.future == nil {
		return none, p.err
	}
	if err := p.future.Error(); err != nil {
		return none, outcome(err)
	}
	if response, ok := p.future.Response().(applied[R]); ok {
		return response.result, nil
	}
	return none, fmt.Errorf("%w: the replica failed before applying it", ErrUnknown)
}

// outcome translates the error of a future that was to append to the log.
func outcome(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, raft.ErrNotLeader):
		return ErrNotLeader
	}
	return fmt.Errorf("%w: %w", ErrUnknown, err)
}
