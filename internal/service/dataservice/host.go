// Package dataservice runs a node's journals, and serves writes and reads from those that it leads.
package dataservice

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/collector"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
	"github.com/spillway-db/spillway/partition"
)

// ErrNotServing means that the partition is fenced or elsewhere, or that this node does not lead its
// data service. The caller should look the partition up again.
var ErrNotServing = status.Error(codes.Unavailable, "the partition is not being served here")

// Evaluator decides a conditional write from its row's cells.
type Evaluator func(ctx context.Context, table *metadata.Table, row string, program []byte, cursor *partition.Cursor, now time.Time) (batch cell.Batch, result []byte, err error)

// Resources is the machine that a Host runs on.
type Resources interface {
	// Admit refuses a batch that there is no disk space for.
	Admit(metadata.ServiceID, cell.Batch) error
	// MergeLimit is overflow.Snapshot's.
	MergeLimit() int64
	// Describe fills in the figures of the host.
	Describe(*loadbalancer.Report)
}

// Config is what a Host works with.
type Config struct {
	Node      metadata.NodeID
	Network   *peer.Network
	Index     *metaindex.Client
	Segments  *segment.Library
	Pins      *collector.Pins
	Overflow  overflow.Config
	Evaluate  Evaluator
	Resources Resources
	Clock     *clock.Guard
	// Warm asks another data service to get ready for a partition.
	Warm func(ctx context.Context, target metadata.ServiceID, view partition.View) error
	// Advise reports to the load balancer.
	Advise func(context.Context, loadbalancer.Report) (loadbalancer.Advice, error)
	// Vet must accept a journal before its leader reconciles it with the index.
	Vet func(metadata.ServiceID, *journal.State) error
	// Maintain looks after a group's voters for as long as a term lasts.
	Maintain func(ctx context.Context, group metadata.ServiceID, replica *raftgroup.Replica, term uint64)
	Health   *health.Board
	Logger   *slog.Logger
}

// Host serves the data services that this node leads.
type Host struct {
	wire.UnimplementedDataServer
	config Config

	mu      sync.RWMutex
	leading map[metadata.ServiceID]*service
}

// NewHost returns a host that leads nothing yet.
func NewHost(config Config) *Host {
	return &Host{config: config, leading: make(map[metadata.ServiceID]*service)}
}

// Replica is this node's replica of one journal.
type Replica struct {
	host    *Host
	id      metadata.ServiceID
	journal *journal.Journal
	logger  *slog.Logger
}

// Open starts the replica of a data service's journal that lives in dir.
func (h *Host) Open(id metadata.ServiceID, dir string, bootstrap bool, witnesses raftgroup.Witnesses) (*Replica, error) {
	logger := h.config.Logger.With("service", id)
	opened, err := journal.Open(journal.Config{
		Service: id, Node: h.config.Node, Dir: dir, Network: h.config.Network,
		Bootstrap: bootstrap, Witnesses: witnesses, Size: h.config.Overflow.JournalSize, Logger: logger,
	})
	if err != nil {
		return nil, fmt.Errorf("open the journal of data service %d: %w", id, err)
	}
	return &Replica{host: h, id: id, journal: opened, logger: logger}, nil
}

// Raft returns the replica's raft side.
func (r *Replica) Raft() *raftgroup.Replica { return r.journal.Replica() }

// Run serves in each term that the replica leads, until ctx ends.
func (r *Replica) Run(ctx context.Context) { r.journal.Lead(ctx, r.lead) }

// Close stops the replica.
func (r *Replica) Close() error { return r.journal.Close() }

func (h *Host) service(id metadata.ServiceID) *service {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.leading[id]
}

// Serves reports whether this node leads a data service and is ready for its requests.
func (h *Host) Serves(id metadata.ServiceID) bool { return h.service(id) != nil }

// Managers returns the overflow managers of the data services that this node leads.
func (h *Host) Managers() map[metadata.ServiceID]*overflow.Manager {
	h.mu.RLock()
	defer h.mu.RUnlock()
	managers := make(map[metadata.ServiceID]*overflow.Manager, len(h.leading))
	for id, s := range h.leading {
		managers[id] = s.manager
	}
	return managers
}

// Journals returns the journals of the data services that this node leads, as they stand.
func (h *Host) Journals() map[metadata.ServiceID]*journal.State {
	h.mu.RLock()
	defer h.mu.RUnlock()
	journals := make(map[metadata.ServiceID]*journal.State, len(h.leading))
	for id, s := range h.leading {
		journals[id] = s.journal.State()
	}
	return journals
}

// Await implements wire.DataServer.
func (h *Host) Await(ctx context.Context, request *wire.AwaitRequest) (*wire.AwaitResponse, error) {
	return &wire.AwaitResponse{}, h.config.Index.Await(ctx, metadata.Revision(request.GetRevision()))
}

// Status gives an error from a data service its gRPC code. Whatever another try might cure, here or at
// another node, is UNAVAILABLE.
func Status(err error) error {
	if _, has := status.FromError(err); has {
		return err
	}
	code := codes.Unavailable
	switch {
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return status.FromContextError(err).Err()
	case segment.IsDamage(err), errors.Is(err, cell.ErrMalformedKey):
		code = codes.DataLoss
	case errors.Is(err, segment.ErrNewerFormat), errors.Is(err, damage.ErrUnconfirmed):
		code = codes.FailedPrecondition
	case errors.Is(err, journal.ErrBacklog), errors.Is(err, overflow.ErrBusy), headroom.IsNoSpace(err):
		code = codes.ResourceExhausted
	case errors.Is(err, overflow.ErrForgotten):
		code = codes.Unknown
	case errors.Is(err, journal.ErrInvalid):
		code = codes.InvalidArgument
	case errors.Is(err, metadata.ErrInvalid):
		code = codes.Internal
	}
	return status.Error(code, err.Error())
}
