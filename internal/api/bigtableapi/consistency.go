package bigtableapi

import (
	"context"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/metadata"
)

// checkpoint is what a consistency token holds.
type checkpoint struct {
	Table cell.TableID `cbor:"1,keyasint"`
	Time  time.Time    `cbor:"2,keyasint"`
}

func (a *tableAdmin) GenerateConsistencyToken(ctx context.Context, request *adminpb.GenerateConsistencyTokenRequest) (*adminpb.GenerateConsistencyTokenResponse, error) {
	now := time.Now()
	table, err := a.currentTable(ctx, request.GetName())
	if err != nil {
		return nil, err
	}
	token := sealToken(consistencyToken, codec.Marshal(checkpoint{Table: table.ID, Time: now}))
	return &adminpb.GenerateConsistencyTokenResponse{ConsistencyToken: token}, nil
}

func (a *tableAdmin) CheckConsistency(ctx context.Context, request *adminpb.CheckConsistencyRequest) (*adminpb.CheckConsistencyResponse, error) {
	table, err := a.currentTable(ctx, request.GetName())
	if err != nil {
		return nil, err
	}
	payload, ok := openToken(consistencyToken, request.GetConsistencyToken())
	point, err := codec.Unmarshal[checkpoint](payload)
	if !ok || err != nil || point.Table != table.ID {
		return nil, invalid("the consistency token was not generated for table %s", table.Name)
	}
	// Standard reads are linearizable, so they see every acknowledged write at once.
	consistent := request.GetDataBoostReadLocalWrites() == nil || visibleToScanServers(a.Index.State(), table, point.Time)
	return &adminpb.CheckConsistencyResponse{Consistent: consistent}, nil
}

// visibleToScanServers reports whether the table's writes up to a time are in its views, and in all
// those that scan servers have reserved.
func visibleToScanServers(state *metadata.State, table *metadata.Table, upTo time.Time) bool {
	for p := range state.Partitions(table.Range()) {
		if state.Service(p.Owner).Flushed.Before(upTo) {
			return false
		}
	}
	for held := range state.Reservations {
		if held.Partition.Range.Table == table.ID && held.Flushed.Before(upTo) {
			return false
		}
	}
	return true
}
