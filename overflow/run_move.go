package overflow

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// A move stops catching up when no more than fenceBytes are left to write behind the fence, or
	// after catchUpRounds if writers keep pace with it.
	fenceBytes    = 256 << 10
	catchUpRounds = 4
	// fenceLimit is how long a task may hold requests back before it gives up. The fence itself lifts
	// only once the abort has committed.
	fenceLimit = 5 * time.Second
	// warmLimit keeps a stuck target from holding up the lane, and with it the builds.
	warmLimit = 3 * time.Second
)

// move hands a partition to another data service. Its segments stay where they are, in the shared
// store; only the cells in the journal have to be written.
func (r *run) move(ctx context.Context) error {
	return r.transact(ctx, r.claiming(1), func(open attempt) error {
		if err := r.warm(ctx, r.task.Partitions[0].View); err != nil {
			return err
		}
		return r.onLane(ctx, func(ctx context.Context) error {
			if err := r.catchUp(ctx); err != nil {
				return err
			}
			return r.handOver(ctx, open)
		})
	})
}

func (r *run) warm(ctx context.Context, view partition.View) error {
	// Damage is no reason to stay: the rows are as unreadable here as there.
	if err := r.env.Warm(ctx, r.task.Target, view); err != nil && status.Code(err) != codes.DataLoss {
		return fmt.Errorf("data service %d cannot take the partition: %w", r.task.Target, err)
	}
	return nil
}

// catchUp builds in rounds, each of which has only the writes that arrived during the one before.
func (r *run) catchUp(ctx context.Context) error {
	for round := range catchUpRounds {
		reason := fmt.Sprintf("round %d of catching up for a move", round+1)
		layer, err := r.buildIfOver(ctx, reason, r.env.Journal.State().Index(), fenceBytes)
		if err != nil || layer == nil {
			return err
		}
		r.hurried = true
		warming, cancel := context.WithTimeout(ctx, warmLimit)
		err = r.warm(warming, partition.View{layer})
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}

// handOver stores the range's last cells and commits the new owner.
func (r *run) handOver(ctx context.Context, open attempt) error {
	p, err := r.current(0)
	if err != nil {
		return err
	}
	raised := time.Now()
	return r.behindFence(ctx, open, func(ctx context.Context, through uint64) error {
		layers, size, err := r.writeJournal(ctx, open.segment, through, []*metadata.Partition{p})
		if err != nil {
			return err
		}
		return r.commit(ctx, open, size, metadata.Commit{Move: &metadata.Moved{From: p.Floor, Layer: layers[0], Fenced: time.Since(raised)}})
	})
}

// behindFence stops the partition's reads and writes, and gives work the index after which it has no
// cells. Once the attempt has ended, either way, the journal follows the index: it drops a range that
// has moved, and otherwise lifts the fence.
func (r *run) behindFence(ctx context.Context, open attempt, work func(ctx context.Context, through uint64) error) error {
	ctx, cancel := context.WithTimeout(ctx, fenceLimit)
	defer cancel()
	through, err := r.env.Journal.Fence(r.task.Partitions[0], open.id)
	if err != nil {
		return err
	}
	r.hurried = true
	return work(ctx, through)
}
