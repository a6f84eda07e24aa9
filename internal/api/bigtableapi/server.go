// Package bigtableapi serves Bigtable's data, table admin and instance admin APIs. It checks each
// request, and turns it into metadata commands or into work for the router.
package bigtableapi

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"cloud.google.com/go/longrunning/autogen/longrunningpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Index is this node's client of the metadata index.
type Index interface {
	// State returns the local mirror.
	State() *metadata.State
	// Sync returns once the mirror has every change that was committed before the call.
	Sync(ctx context.Context) error
	// Propose returns once the mirror shows the command. It fails with a *metadata.Refusal or a gRPC
	// status.
	Propose(ctx context.Context, command metadata.Command) (metadata.Result, error)
}

// Router takes work to the data services that own the rows. It fails with gRPC statuses, except that
// Write and Update give metadata.ErrConflict for a row whose owner has a newer schema. Nothing has
// then been applied to that row, and the mirror has the new schema.
type Router interface {
	// Write returns nil, or an entry for each row of the batch. It keeps no part of the batch.
	Write(ctx context.Context, table *metadata.Table, batch cell.Batch) []error
	// Update has the row's leader run mutation.Evaluate on program.
	Update(ctx context.Context, table *metadata.Table, row string, program []byte) (result []byte, err error)
	// Flush returns once every earlier write to the table is in segments.
	Flush(ctx context.Context, table *metadata.Table) error
	DropRange(ctx context.Context, rows partition.Range) error
	// Spread returns once the mirror of every live node has the revision.
	Spread(ctx context.Context, revision metadata.Revision) error
	// Place chooses owners for the partitions of a new table.
	Place(ctx context.Context, partitions int) ([]metadata.ServiceID, error)
}

// Reader answers a ReadRows request whose table and app profile have been resolved.
type Reader interface {
	ReadRows(table *metadata.Table, request *bigtablepb.ReadRowsRequest, consistency partitionscan.Consistency, stream bigtablepb.Bigtable_ReadRowsServer) error
}

// Config is what the services are built from.
type Config struct {
	Index  Index
	Router Router
	Reader Reader
	// Unready returns why the node cannot serve requests, or nil.
	Unready func() error
	Logger  *slog.Logger
}

// Register adds the Bigtable services to server, with gRPC's health and reflection services.
func Register(server reflection.GRPCServer, config Config) {
	shared := &backend{config}
	bigtablepb.RegisterBigtableServer(server, &dataServer{backend: shared})
	adminpb.RegisterBigtableTableAdminServer(server, &tableAdmin{backend: shared, schemaTurn: make(chan struct{}, 1)})
	adminpb.RegisterBigtableInstanceAdminServer(server, &instanceAdmin{backend: shared})
	longrunningpb.RegisterOperationsServer(server, &operationsServer{backend: shared})
	grpc_health_v1.RegisterHealthServer(server, &healthServer{server: server, unready: config.Unready})
	reflection.Register(server)
}

const (
	// maxMessageBytes is Bigtable's own limit. It is far above that on one row, so that a row that is
	// too large gets an error that says so.
	maxMessageBytes      = 256 << 20
	maxStreamsPerChannel = 1024
	// streamWorkersPerCPU is high because a write's goroutine spends most of its life waiting for a
	// sync. Reusing goroutines saves growing a stack for each request.
	streamWorkersPerCPU = 32
)

// StreamWorkers is the part of ServerOptions that also suits a server of forwarded requests.
func StreamWorkers() grpc.ServerOption {
	return grpc.NumStreamWorkers(uint32(streamWorkersPerCPU * runtime.GOMAXPROCS(0)))
}

// ServerOptions returns the settings that the official clients need of a server.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.MaxRecvMsgSize(maxMessageBytes),
		grpc.MaxConcurrentStreams(maxStreamsPerChannel),
		StreamWorkers(),
		// Clients ping every 30 s, even when idle. By default that would get them disconnected.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		// A client that has vanished must not pin its scans for ever.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: 30 * time.Second}),
	}
}

// backend is what the services share.
type backend struct{ Config }

// maxAttempts bounds how often a request is decided afresh because the index changed under it.
const maxAttempts = 16

// commit proposes command and waits until it holds on every live node.
func (b *backend) commit(ctx context.Context, command metadata.Command) (metadata.Result, error) {
	result, err := b.Index.Propose(ctx, command)
	if err != nil {
		return result, err
	}
	if err := b.Router.Spread(ctx, result.Revision); err != nil {
		cause := status.Convert(b.status(err))
		return result, status.Errorf(cause.Code(), "the change was made, but may not have reached every node yet: %s", cause.Message())
	}
	return result, nil
}

// amend commits the command that decide makes of the current state, and starts over if that loses a
// compare-and-swap.
func (b *backend) amend(ctx context.Context, decide func(*metadata.State) (metadata.Command, error)) (metadata.Result, error) {
	for attempt := 1; ; attempt++ {
		state, err := b.current(ctx)
		if err != nil {
			return metadata.Result{}, err
		}
		command, err := decide(state)
		if err != nil {
			return metadata.Result{}, b.status(err)
		}
		result, err := b.commit(ctx, command)
		if !errors.Is(err, metadata.ErrConflict) || attempt == maxAttempts {
			return result, b.status(err)
		}
	}
}

// current returns a state that has every change made before the call.
func (b *backend) current(ctx context.Context) (*metadata.State, error) {
	if err := b.Index.Sync(ctx); err != nil {
		return nil, b.status(err)
	}
	return b.Index.State(), nil
}

// status returns err as a gRPC status.
func (b *backend) status(err error) error {
	err = metaindex.RefusalStatus(err)
	if _, isStatus := status.FromError(err); isStatus {
		return err
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return status.FromContextError(err).Err()
	}
	b.Logger.Error("a Bigtable request failed", "error", err)
	return status.Error(codes.Internal, err.Error())
}

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

func unsupported(feature string) error {
	return status.Errorf(codes.Unimplemented, "Spillway does not support %s", feature)
}
