package raftgroup

import "context"

// SnapshotOn takes a snapshot each time due fires, until ctx ends. After a failure the log just stays
// longer, until the next.
func (r *Replica) SnapshotOn(ctx context.Context, due <-chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
		}
		if err := r.TakeSnapshot(ctx); err != nil && ctx.Err() == nil {
			r.logger.Warn("could not take a snapshot", "error", err)
		}
	}
}
