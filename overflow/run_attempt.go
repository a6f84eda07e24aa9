package overflow

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// abortLimit is how long a failed task tries to abort its attempt. After that the manager's upkeep
// does it, or the next leader.
const abortLimit = 2 * time.Second

// errOvertaken means that a partition changed between the plan and the task.
var errOvertaken = fmt.Errorf("%w, or has changed shape", errElsewhere)

// run is a task being carried out.
type run struct {
	*Manager
	task Task
	// sealedThrough is the last seal that the planner saw.
	sealedThrough uint64
	// answer, if set, tells a requester how the task ended.
	answer chan<- error
	// unsplittable is the partition's size, if a split found no row boundary in it.
	unsplittable int64
	// hurried says that it is holding requests back, or that they will wait for whatever it leaves undone.
	hurried bool

	// The manager's mu guards these. They keep its upkeep away from the task's attempts.
	beginning bool
	attempts  []metadata.AttemptID
}

func (r *run) execute(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, taskLimit)
	defer cancel()
	// A range that has only just arrived must be adopted before anything is done to it.
	if err := r.Reconcile(); err != nil {
		return err
	}
	switch r.task.Action {
	case metadata.Build:
		return r.onLane(ctx, r.overflow)
	case metadata.Merge:
		return r.mergeAnyway(ctx)
	case metadata.Split, metadata.TailSplit, metadata.ScatterSplit:
		return r.splitAnyway(ctx)
	case metadata.Join:
		return r.onLane(ctx, r.join)
	case metadata.Move:
		return r.move(ctx)
	case metadata.DropRange:
		return r.onLane(ctx, r.drop)
	default:
		return fmt.Errorf("unknown action %q", r.task.Action)
	}
}

func (r *run) onLane(ctx context.Context, step func(context.Context) error) error {
	select {
	case r.lane <- struct{}{}:
		defer func() { <-r.lane }()
		return step(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// current returns the task's nth partition as it now stands, provided that it has the planned shape.
func (r *run) current(nth int) (*metadata.Partition, error) {
	planned := r.task.Partitions[nth]
	now := r.env.Index.State().Partition(planned.ID)
	if now == nil || now.Epoch != planned.Epoch {
		return nil, errOvertaken
	}
	return now, nil
}

// attempt is a task's open transaction with the metadata index.
type attempt struct {
	id metadata.AttemptID
	// segment is the name that it may upload under, if it asked for one.
	segment partition.SegmentID
}

// claiming returns the Begin for the task's own action, on all its partitions.
func (r *run) claiming(segments int) metadata.Begin {
	begin := metadata.Begin{Action: r.task.Action, Reason: r.task.Reason, Target: r.task.Target, Segments: segments}
	for _, p := range r.task.Partitions {
		begin.Claims = append(begin.Claims, p.Ref())
	}
	return begin
}

// transact opens an attempt for work, which commits it. If work fails, the attempt is aborted.
func (r *run) transact(ctx context.Context, begin metadata.Begin, work func(attempt) error) error {
	begin.Service, begin.Term = r.env.Service, r.env.Journal.Term()
	r.mu.Lock()
	r.beginning = true
	r.mu.Unlock()
	result, err := r.env.Index.Propose(ctx, metadata.Command{Begin: &begin})
	opened := attempt{id: metadata.AttemptID(result.ID)}
	r.mu.Lock()
	r.beginning, r.attempts = false, append(r.attempts, opened.id)
	r.mu.Unlock()
	if err != nil {
		return err
	}
	if len(result.Segments) > 0 {
		opened.segment = result.Segments[0]
	}
	if err = work(opened); err == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortLimit)
	defer cancel()
	_, abortErr := r.env.Index.Propose(ctx, metadata.Command{Abort: &metadata.Abort{Attempt: opened.id, Failure: err.Error()}})
	return errors.Join(err, abortErr)
}

// commit makes the attempt's compare-and-swap. written is the size of its segment, or zero.
func (r *run) commit(ctx context.Context, open attempt, written int64, commit metadata.Commit) error {
	commit.Attempt = open.id
	if written > 0 {
		commit.Written = map[partition.SegmentID]int64{open.segment: written}
	}
	_, err := r.env.Index.Propose(ctx, metadata.Command{Commit: &commit})
	return err
}
