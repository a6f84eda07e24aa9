package readservice

import (
	"context"
	"iter"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// federation is the tablescan.Federation that a node sees in its copy of the index.
type federation struct{ *Service }

func (f federation) Route(ctx context.Context, rows partition.Range, reversed bool, try func(partition.Range, tablescan.Scanner) error) error {
	return f.Router.Route(ctx, rows, reversed, func(p *metadata.Partition, leader *router.Leader) error {
		if leader.Conn == nil {
			return try(p.Range, local(f))
		}
		return try(p.Range, remoteOwner{leader})
	})
}

func (f federation) ScanServers(group string) []tablescan.Server {
	var servers []tablescan.Server
	for node := range f.scanServers(f.Router.Index.State()) {
		switch {
		case node.ScanGroup != group:
		case node.ID == f.Router.Node:
			servers = append(servers, tablescan.Server{Name: node.Name, Scanner: local(f)})
		default:
			servers = append(servers, tablescan.Server{Name: node.Name, Scanner: remoteScanServer{f.Service, node.ID}})
		}
	}
	return servers
}

// scanServers yields the nodes that should be given eventual scans.
func (s *Service) scanServers(state *metadata.State) iter.Seq[*metadata.Node] {
	return func(yield func(*metadata.Node) bool) {
		state.Nodes(func(node *metadata.Node) bool {
			return !node.Has(metadata.RoleScan) || node.Standing != metadata.Active || !s.Router.Alive(node.ID) || yield(node)
		})
	}
}

type remoteOwner struct{ leader *router.Leader }

func (r remoteOwner) Scan(ctx context.Context, leg *tablescan.Leg, sink partitionscan.Sink) error {
	ctx, cancel := r.leader.Bind(ctx)
	defer cancel()
	return forward(ctx, r.leader.Conn, leg, sink)
}

type remoteScanServer struct {
	service *Service
	node    metadata.NodeID
}

func (r remoteScanServer) Scan(ctx context.Context, leg *tablescan.Leg, sink partitionscan.Sink) error {
	conn, err := r.service.Router.Network.Conn(r.node)
	if err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	return forward(ctx, conn, leg, sink)
}

// forwardedBatchBytes bounds a batch from another node. This node has one in memory before it can charge for it,
// and that node keeps one for as long as this one's reader stalls.
const forwardedBatchBytes = 256 << 10

func forward(ctx context.Context, conn grpc.ClientConnInterface, leg *tablescan.Leg, sink partitionscan.Sink) error {
	if leg.ChunkBytes <= 0 || leg.ChunkBytes > forwardedBatchBytes {
		leg.ChunkBytes = forwardedBatchBytes
	}
	return tablescan.Remote{Conn: conn}.Scan(ctx, leg, sink)
}
