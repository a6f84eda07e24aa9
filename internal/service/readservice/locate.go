package readservice

import (
	"context"
	"errors"
	"net"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// placesPerAnswer is how many partitions one Locate describes.
const placesPerAnswer = 64

// Locate implements wire.ScansServer.
func (s *Service) Locate(ctx context.Context, request *wire.LocateRequest) (*wire.LocateResponse, error) {
	state := s.Router.Index.State()
	table := state.TableNamed(request.GetTable())
	if table == nil {
		// The table may only be new, or be named by its bare id.
		if err := s.Router.Index.Sync(ctx); err != nil {
			return nil, err
		}
		var err error
		state = s.Router.Index.State()
		if table, err = state.FindTable(request.GetTable()); errors.Is(err, metadata.ErrNotFound) {
			return nil, status.Error(codes.NotFound, err.Error())
		} else if err != nil {
			return nil, status.Error(codes.InvalidArgument, err.Error())
		}
	}
	response := &wire.LocateResponse{
		Federation: state.Federation.ID, TableName: table.Name, Table: uint32(table.ID),
		Schema: uint64(table.Version), Revision: uint64(state.Revision),
	}
	rows, reversed := tablescan.DecodeSpan(table.ID, request.GetRows()), request.GetReversed()
	for p := state.LocateFirst(rows, reversed); p != nil && len(response.Partitions) < placesPerAnswer; p = following(state, p, reversed) {
		group, _ := state.Group(p.Owner)
		response.Partitions = append(response.Partitions, &wire.PartitionPlace{Rows: tablescan.EncodeSpan(p.Range), Owner: endpoint(state.Node(group.Leader))})
	}
	for node := range s.scanServers(state) {
		response.ScanServers = append(response.ScanServers, endpoint(node))
	}
	return response, nil
}

// Identify implements wire.ScansServer.
func (s *Service) Identify(context.Context, *wire.IdentifyRequest) (*wire.IdentifyResponse, error) {
	state := s.Router.Index.State()
	return &wire.IdentifyResponse{Federation: state.Federation.ID, Name: s.self(state).Name}, nil
}

func following(state *metadata.State, p *metadata.Partition, reversed bool) *metadata.Partition {
	switch {
	case !reversed:
		return state.RightSibling(p)
	case p.Range.Start == "":
		return nil
	default:
		return state.LocateLast(partition.Range{Table: p.Range.Table, End: p.Range.Start})
	}
}

func endpoint(node *metadata.Node) *wire.Endpoint {
	if node == nil {
		return nil
	}
	address := node.Listen
	// A node that listens on every interface is most likely reached where its peers reach it.
	if host, port, err := net.SplitHostPort(address); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		if peerHost, _, err := net.SplitHostPort(node.Peer); err == nil {
			address = net.JoinHostPort(peerHost, port)
		}
	}
	return &wire.Endpoint{Name: node.Name, Address: address, ScanGroup: node.ScanGroup}
}
