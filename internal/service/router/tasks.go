package router

import (
	"context"
	"crypto/rand"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// callsAtOnce bounds a request that goes to many nodes.
const callsAtOnce = 32

// Flush returns once every write to table that was acknowledged before the call is in segments, and
// this node's copy of the index shows them.
func (r *Router) Flush(ctx context.Context, table *metadata.Table) error {
	if err := r.Index.Sync(ctx); err != nil {
		return err
	}
	// A partition that moves from here on is flushed by its move.
	var owners []metadata.ServiceID
	for p := range r.Index.State().Partitions(table.Range()) {
		owners = append(owners, p.Owner)
	}
	slices.Sort(owners)
	flushes, flushing := errgroup.WithContext(ctx)
	flushes.SetLimit(callsAtOnce)
	for _, owner := range slices.Compact(owners) {
		flushes.Go(func() error { return r.flushService(flushing, owner) })
	}
	if err := flushes.Wait(); err != nil {
		return err
	}
	return r.Index.Sync(ctx)
}

func (r *Router) flushService(ctx context.Context, id metadata.ServiceID) error {
	return r.retry(ctx, func(state *metadata.State) error {
		if state.Service(id) == nil {
			return nil
		}
		leader, err := r.leader(id)
		if err != nil {
			return err
		}
		_, err = call(ctx, r, leader, &wire.FlushRequest{Service: uint64(id)}, wire.DataServer.Flush, wire.DataClient.Flush)
		return err
	})
}

// Compact flushes table and merges each of its partitions fully. It calls progress with each range
// that is done, from any goroutine. Damage in one partition is reported once the others are done.
func (r *Router) Compact(ctx context.Context, table *metadata.Table, progress func(partition.Range)) error {
	if err := r.Flush(ctx, table); err != nil {
		return err
	}
	return r.eachPartition(ctx, table.Range(), operation{kind: wire.ReshapeRequest_OPERATION_COMPACT}, progress)
}

// Repair rewrites the partitions in rows that have any of consent's segments. It calls progress as Compact does.
func (r *Router) Repair(ctx context.Context, rows partition.Range, consent damage.Consent, progress func(partition.Range)) error {
	return r.eachPartition(ctx, rows, operation{kind: wire.ReshapeRequest_OPERATION_REPAIR, consent: codec.Marshal(consent)}, progress)
}

// operation is a kind of task, with what that kind needs.
type operation struct {
	kind    wire.ReshapeRequest_Operation
	target  metadata.ServiceID
	consent []byte
}

// DropRange deletes rows. Each row goes atomically, but not all at once.
func (r *Router) DropRange(ctx context.Context, rows partition.Range) error {
	return r.eachPartition(ctx, rows, operation{kind: wire.ReshapeRequest_OPERATION_DROP}, func(partition.Range) {})
}

// eachPartition runs an operation over rows, on one partition at a time at each data service.
func (r *Router) eachPartition(ctx context.Context, rows partition.Range, operation operation, progress func(partition.Range)) error {
	state := r.Index.State()
	if state.Table(rows.Table) == nil {
		return ErrNoTable
	}
	shares := make(map[metadata.ServiceID][]partition.Range)
	for p := range state.Partitions(rows) {
		shared, _ := p.Range.Intersect(rows)
		shares[p.Owner] = append(shares[p.Owner], shared)
	}
	var damaged atomic.Pointer[error]
	workers, ctx := errgroup.WithContext(ctx)
	workers.SetLimit(callsAtOnce)
	for _, share := range shares {
		workers.Go(func() error {
			for _, rows := range share {
				if err := r.cover(ctx, rows, operation); status.Code(err) == codes.DataLoss {
					damaged.CompareAndSwap(nil, &err)
				} else if err != nil {
					return err
				}
				progress(rows)
			}
			return nil
		})
	}
	if err := workers.Wait(); err != nil || damaged.Load() == nil {
		return err
	}
	return *damaged.Load()
}

// cover repeats an operation until it has reached all of rows, which may have been split meanwhile.
func (r *Router) cover(ctx context.Context, rows partition.Range, operation operation) error {
	for {
		end, err := r.reshape(ctx, rows, operation)
		if err != nil || end == "" || !rows.Contains(end) {
			return err
		}
		rows.Start = end
	}
}

// reshape runs an operation on the partition that holds the start of rows, and returns where that ended.
func (r *Router) reshape(ctx context.Context, rows partition.Range, operation operation) (string, error) {
	var response *wire.ReshapeResponse
	id, after := rand.Text(), uint64(r.Index.State().LastEvent)
	err := r.Route(ctx, rows, false, func(_ *metadata.Partition, leader *Leader) (err error) {
		response, err = call(ctx, r, leader, &wire.ReshapeRequest{
			Service: uint64(leader.Service), Table: uint32(rows.Table), Row: []byte(rows.Start), End: []byte(rows.End),
			Operation: operation.kind, Target: uint64(operation.target), Consent: operation.consent, Id: id, AfterEvent: after,
		}, wire.DataServer.Reshape, wire.DataClient.Reshape)
		return err
	})
	if err != nil {
		return "", err
	}
	return string(response.GetEnd()), r.Index.Await(ctx, metadata.Revision(response.GetRevision()))
}

// Split makes row the start of a partition.
func (r *Router) Split(ctx context.Context, table *metadata.Table, row string) error {
	_, err := r.reshape(ctx, partition.Row(table.ID, row), operation{kind: wire.ReshapeRequest_OPERATION_SPLIT})
	return err
}

// Move sends the partition that holds row to target.
func (r *Router) Move(ctx context.Context, table *metadata.Table, row string, target metadata.ServiceID) error {
	_, err := r.reshape(ctx, partition.Row(table.ID, row), operation{kind: wire.ReshapeRequest_OPERATION_MOVE, target: target})
	return err
}

// Join joins the partition that holds row with its right sibling, moving it there first if need be.
func (r *Router) Join(ctx context.Context, table *metadata.Table, row string) error {
	return r.retry(ctx, func(*metadata.State) error {
		end, err := r.reshape(ctx, partition.Row(table.ID, row), operation{kind: wire.ReshapeRequest_OPERATION_JOIN})
		if err != nil {
			return err
		}
		if end == "" {
			return status.Error(codes.FailedPrecondition, "the partition is the table's last, so it has no right sibling")
		}
		if right := r.Index.State().Locate(table.ID, end); right != nil && right.Range.Start == end {
			return status.Error(codes.Unavailable, "the partition and its sibling keep changing")
		}
		return nil
	})
}

// Warm asks a move's target to load view. It tries once: a target that is not ready is not moved to.
func (r *Router) Warm(ctx context.Context, target metadata.ServiceID, view partition.View) error {
	leader, err := r.leader(target)
	if err != nil {
		return err
	}
	request := &wire.WarmRequest{Service: uint64(target), View: codec.Marshal(view)}
	_, err = call(ctx, r, leader, request, wire.DataServer.Warm, wire.DataClient.Warm)
	return err
}

// Spread returns once the copy of the index on every live node has revision.
func (r *Router) Spread(ctx context.Context, revision metadata.Revision) error {
	waits, ctx := errgroup.WithContext(ctx)
	waits.SetLimit(callsAtOnce)
	for node := range r.Index.State().Nodes {
		if node.ID == r.Node {
			continue
		}
		waits.Go(func() error {
			return r.retry(ctx, func(*metadata.State) error { return r.awaitAt(ctx, node, revision) })
		})
	}
	return waits.Wait()
}

// awaitAt succeeds at once for a dead node, which catches up before it serves again.
func (r *Router) awaitAt(ctx context.Context, node *metadata.Node, revision metadata.Revision) error {
	if !r.Alive(node.ID) {
		return nil
	}
	conn, err := r.Network.Conn(node.ID)
	if err == nil {
		_, err = wire.NewDataClient(conn).Await(ctx, &wire.AwaitRequest{Revision: uint64(revision)})
	}
	if status.Code(err) == codes.Unimplemented {
		return status.Errorf(codes.Unimplemented, "node %s: %s", node.Name, status.Convert(err).Message())
	}
	if err != nil {
		return status.Errorf(codes.Unavailable, "node %s: %v", node.Name, err)
	}
	return nil
}
