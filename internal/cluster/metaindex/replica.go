package metaindex

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/metadata"
)

const logSegmentBytes = 4 << 20

// ReplicaConfig describes one replica of the index.
type ReplicaConfig struct {
	Node    metadata.NodeID
	Dir     string
	Network *peer.Network
	// Found, if set, starts a new index with this node as its one voter, unless Dir holds one.
	Found *metadata.Found
	// Seed, if set, is the new index's first changes, numbered from one. They take the place of Found's.
	Seed []*metadata.Change
	// Clock, if set, keeps a wrong clock from expiring backups early.
	Clock *clock.Guard
	// Witnesses expose a Dir that is an older copy.
	Witnesses raftgroup.Witnesses
	// Vet, if set, must accept the state before a new leader changes it or answers from it. confirm fails
	// if there is a later leader.
	Vet    func(ctx context.Context, state *metadata.State, confirm func(context.Context) error) error
	Logger *slog.Logger
}

// Replica is one raft replica of the index.
type Replica struct {
	config  ReplicaConfig
	machine *machine
	group   *raftgroup.Group[bool]
	// turn lets one command at a time be decided, each on the state that the last one left.
	turn    chan struct{}
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// OpenReplica starts a replica. It answers no calls until a Server runs it.
func OpenReplica(config ReplicaConfig) (*Replica, error) {
	r := &Replica{config: config, machine: newMachine(), turn: make(chan struct{}, 1)}
	var err error
	r.group, err = raftgroup.Open(raftgroup.Config[bool]{
		ID: metadata.IndexGroup, Node: config.Node, Dir: config.Dir, Network: config.Network, Machine: r.machine,
		Bootstrap: config.Found != nil, LogSegmentBytes: logSegmentBytes, Witnesses: config.Witnesses, Logger: config.Logger,
	})
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	r.stop = stop
	r.workers.Go(func() { r.group.SnapshotOn(ctx, r.machine.snapshotDue) })
	return r, nil
}

// Raft returns the replica's raft side, for membership and leadership.
func (r *Replica) Raft() *raftgroup.Replica { return r.group.Replica }

// Close stops the replica.
func (r *Replica) Close() error {
	r.stop()
	err := r.group.Close()
	r.workers.Wait()
	return err
}

// sow logs the changes of the seed that the index does not have yet. Nothing else is logged, and nobody
// is served, until it has returned.
func (r *Replica) sow(ctx context.Context) error {
	for _, change := range r.config.Seed {
		if change.Header.Revision <= r.machine.state().Revision {
			continue
		}
		applied, err := r.group.Propose(entry{Receipt: receipt{Request: rand.Text()}, Change: change}.encode()).Wait()
		if err == nil && !applied {
			err = raftgroup.ErrNotLeader
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// reply is a command's result, or why it changed nothing.
type reply struct {
	Result  metadata.Result   `cbor:"1,keyasint"`
	Refusal *metadata.Refusal `cbor:"2,keyasint,omitempty"`
}

// execute decides a command and logs its change. The caller leads in term. A refusal's result holds
// the revision that it was decided on.
func (r *Replica) execute(ctx context.Context, term uint64, request string, command metadata.Command) (reply, error) {
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return reply{}, ctx.Err()
	}
	if result, seen := r.machine.result(request); seen {
		return reply{Result: result}, nil
	}
	if command.Expire != nil {
		reading := r.config.Clock.Read()
		command.Expire = &metadata.Expire{Earliest: reading.Earliest().UTC(), Latest: reading.Latest().UTC()}
	}
	state := r.machine.state()
	change, result, err := state.Decide(command, time.Now().UTC())
	if refusal, refused := errors.AsType[*metadata.Refusal](err); refused {
		// Nothing is logged, so nothing else shows that this state was the latest.
		return reply{Result: metadata.Result{Revision: state.Revision}, Refusal: refusal}, r.group.Confirm(ctx, term)
	} else if err != nil {
		return reply{}, err
	}
	applied, err := r.group.Propose(entry{Receipt: receipt{request, result}, Change: change}.encode()).Wait()
	switch {
	case errors.Is(err, raftgroup.ErrTooLarge):
		return reply{Refusal: &metadata.Refusal{Kind: metadata.ErrInvalid, Message: "the change is too large for one update of the metadata index"}}, nil
	case err == nil && !applied:
		err = raftgroup.ErrNotLeader
	}
	return reply{Result: result}, err
}
