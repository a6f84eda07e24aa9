package admin

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/service/dataservice"
	"github.com/spillway-db/spillway/metadata"
)

// owner answers other nodes about the data services that this one leads.
type owner struct {
	wire.UnimplementedOwnerServer
	admin *Admin
}

func (a *Admin) ownerAt(node metadata.NodeID) (wire.OwnerClient, error) {
	conn, err := a.Network.Conn(node)
	if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	return wire.NewOwnerClient(conn), nil
}

func (o owner) Judge(_ context.Context, request *wire.JudgeRequest) (*wire.Report, error) {
	manager := o.admin.Host.Managers()[metadata.ServiceID(request.GetService())]
	if manager == nil {
		return nil, dataservice.ErrNotServing
	}
	snapshot := manager.Snapshot()
	if snapshot.Index.Revision < metadata.Revision(request.GetRevision()) {
		return nil, status.Error(codes.Unavailable, "the owner's planner has not run since the request was made")
	}
	p := snapshot.Index.Locate(cell.TableID(request.GetTable()), string(request.GetRow()))
	if p == nil || p.Owner != snapshot.Service {
		return nil, dataservice.ErrNotServing
	}
	return encode(explain(snapshot, o.admin.Overflow, p), false)
}

func (o owner) Probe(ctx context.Context, request *wire.ProbeRequest) (*wire.ProbeResponse, error) {
	state, response := o.admin.Index.State(), &wire.ProbeResponse{}
	for _, id := range request.GetPartitions() {
		p := state.Partition(metadata.PartitionID(id))
		if p == nil {
			continue
		}
		// Leaving a partition out is the answer to any failure to read it.
		if reading, err := o.admin.Host.Read(ctx, metadata.ServiceID(request.GetService()), p.Range, false); err == nil {
			if reading.Partition.ID == p.ID {
				response.Served = append(response.Served, id)
			}
			if err := reading.Close(); err != nil {
				return nil, err
			}
		}
	}
	return response, nil
}
