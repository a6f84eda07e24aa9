// Package readservice is a node's end of scans. It answers ReadRows by routing it, and serves the legs
// that other nodes and clients send, from this node's data services or its scan server.
package readservice

import (
	"cmp"
	"context"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/filter"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/internal/service/dataservice"
	"github.com/spillway-db/spillway/internal/service/eventualread"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// catchUpTimeout is how long a leg waits for this node's copy of the index before it is sent elsewhere.
const catchUpTimeout = 3 * time.Second

// Config is what a Service works with.
type Config struct {
	// Router also supplies the node's id, its network, its copy of the index and who is alive.
	Router *router.Router
	Host   *dataservice.Host
	Runner *partitionscan.Runner
	// MaxRowBytes is the largest row that is sent whole.
	MaxRowBytes int
	// ScanServer is nil unless the node has the scan role.
	ScanServer *eventualread.Server
}

// Service implements wire.ScansServer, for the client port and the peer port alike.
type Service struct {
	wire.UnimplementedScansServer
	Config
}

// New returns a service.
func New(config Config) *Service { return &Service{Config: config} }

// ReadRows answers a client. stream's server must have grant.ServerOption.
func (s *Service) ReadRows(table *metadata.Table, from *bigtablepb.ReadRowsRequest, consistency partitionscan.Consistency, stream bigtablepb.Bigtable_ReadRowsServer) error {
	request, err := partitionscan.NewRequest(table, from)
	if err != nil {
		return err
	}
	ctx := stream.Context()
	request.Heartbeat = s.Runner.Heartbeat(ctx, 0)
	responder := partitionscan.NewResponder(stream, s.MaxRowBytes, request.Heartbeat)
	return responder.Finish(s.route(ctx, table, request, consistency, responder), from.GetRequestStatsView())
}

func (s *Service) route(ctx context.Context, table *metadata.Table, request partitionscan.Request, consistency partitionscan.Consistency, sink partitionscan.Sink) error {
	if consistency.Eventual {
		// A scan then sees any flush that was made through this node.
		request.Revision = s.Router.Index.State().Revision
	}
	routed := tablescan.Scan{
		Federation: federation{s}, Table: table.Name, Request: request, Consistency: consistency, Dispatch: tablescan.Dispatch, Sink: sink,
		// Retrying here would hold this node's memory, and add to the owner's load. The client backs off.
		Final: memorybudget.IsOverload,
	}
	return routed.Run(ctx)
}

// Scan implements wire.ScansServer.
func (s *Service) Scan(request *wire.ScanRequest, stream grpc.ServerStreamingServer[wire.ScanBatch]) error {
	ctx := stream.Context()
	leg, err := tablescan.DecodeLeg(request)
	if err != nil {
		return err
	}
	if asked := request.GetFederation(); asked != "" && asked != s.Router.Index.State().Federation.ID {
		return status.Error(codes.Unavailable, "the node belongs to another federation")
	}
	if err := s.catchUp(ctx, leg.Revision); err != nil {
		return err
	}
	table := s.Router.Index.State().Table(leg.Table)
	if table == nil {
		return router.ErrNoTable
	}
	if leg.Filter, err = filter.Compile(leg.Spec, table); err != nil {
		return err
	}
	sink := &legSink{stream: stream}
	if request.GetRelay() {
		leg.Heartbeat = s.Runner.Heartbeat(ctx, leg.Heartbeat)
		return s.route(ctx, table, leg.Request, leg.Consistency, sink)
	}
	return s.serveLeg(ctx, leg, sink)
}

func (s *Service) catchUp(ctx context.Context, revision metadata.Revision) error {
	if s.Router.Index.State().Revision >= revision {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	if err := s.Router.Index.Await(ctx, revision); err != nil {
		return status.Errorf(codes.Unavailable, "the node has not reached revision %d of the metadata index: %v", revision, err)
	}
	return nil
}

// self returns this node's record, which is empty until the node's copy of the index has it.
func (s *Service) self(state *metadata.State) *metadata.Node {
	return cmp.Or(state.Node(s.Router.Node), &metadata.Node{})
}

// local is the tablescan.Scanner of this node.
type local struct{ *Service }

func (l local) Scan(ctx context.Context, leg *tablescan.Leg, sink partitionscan.Sink) error {
	switch {
	case !leg.Consistency.Eventual:
		return dataservice.Status(l.scanOwned(ctx, &leg.Request, sink))
	case l.ScanServer == nil || l.self(l.Router.Index.State()).ScanGroup != leg.Consistency.Group:
		return status.Errorf(codes.Unavailable, "the node is not a scan server of group %q", leg.Consistency.Group)
	default:
		return dataservice.Status(l.ScanServer.Scan(ctx, &leg.Request, leg.BusyTimeout, sink))
	}
}

func (l local) scanOwned(ctx context.Context, request *partitionscan.Request, sink partitionscan.Sink) error {
	first := request.Rows.First(request.Reversed)
	p := l.Router.Index.State().LocateFirst(first, request.Reversed)
	if p == nil {
		return router.ErrNoTable
	}
	reading, err := l.Host.Read(ctx, p.Owner, first, request.Reversed)
	if err != nil {
		return err
	}
	return l.Runner.Run(ctx, owned{reading}, request, sink)
}

// owned is the partitionscan.Snapshot of a data service.
type owned struct{ *dataservice.Reading }

func (o owned) Range() partition.Range { return o.Partition.Range }
func (owned) Fresh() time.Time         { return time.Time{} }
