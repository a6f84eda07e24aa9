// Package collector deletes the segments that nothing needs any more.
//
// The metadata index retires a segment when its last reference goes. The collector then asks every
// node whether it has seen that and has no reader left on the segment, condemns it in the index,
// deletes the file, and only then drops the record. A crash between any two steps repeats one.
package collector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/base/clock"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	collectEvery = time.Second
	// sweepEvery is how often the store is listed for files that the index does not know.
	sweepEvery = 10 * time.Minute
	// pinLease is how long a silent node's readers are presumed to live. One that outlasts it finds its
	// segment gone, and fails or starts again; it never reads a wrong answer.
	pinLease = time.Minute

	askLimit    = 2 * time.Second
	askAtOnce   = 32
	maxPerRound = 4096
)

// Index is the metadata index.
type Index interface {
	State() *metadata.State
	Propose(context.Context, metadata.Command) (metadata.Result, error)
}

// Store holds the segments.
type Store interface {
	Delete(context.Context, partition.SegmentID) error
	List(context.Context) ([]partition.SegmentID, error)
}

// Collector runs beside the leader of the metadata index. Two at once do no harm.
type Collector struct {
	Index Index
	Store Store
	// Ask fetches a node's pins.
	Ask func(context.Context, metadata.NodeID) (*wire.PinnedResponse, error)
	// Horizon, if set, holds back the segments that retired after the revision which it returns.
	Horizon func() metadata.Revision
	// Audit, if set, must find that the store and the index belong together before a file without a record is
	// deleted. An older copy of the store is full of such files, and a recovery from it would need them.
	Audit  func(context.Context) error
	Clock  *clock.Guard
	Health *health.Board
	Logger *slog.Logger

	// silent holds when each node that is not answering was first asked in vain.
	silent map[metadata.NodeID]time.Time
}

// Run collects until ctx ends.
func (c *Collector) Run(ctx context.Context) {
	topic := health.Topic{Kind: health.Collection, Subject: "unused segments cannot be collected, so the store grows"}
	defer c.Health.Clear(topic)
	var swept time.Time
	for pause := collectEvery; notify.Wait(ctx, nil, notify.Beat(pause)) == nil; {
		now := time.Now()
		err := c.collect(ctx, now)
		if now.Sub(swept) > sweepEvery {
			unswept := c.sweep(ctx)
			if err = errors.Join(err, unswept); unswept == nil {
				swept = now
			}
		}
		c.Health.Report(topic, err, "Make sure that the node may list and delete in the segment store. It is tried again by itself.")
		if err == nil || ctx.Err() != nil {
			pause = collectEvery
			continue
		}
		pause = min(2*pause, 10*collectEvery)
		c.Logger.Warn("could not collect unused segments", "error", err)
	}
}

func (c *Collector) collect(ctx context.Context, now time.Time) error {
	reading := c.Clock.Read()
	if expire := (&metadata.Expire{Earliest: reading.Earliest(), Latest: reading.Latest()}); expire.Due(c.Index.State(), now) {
		if _, err := c.Index.Propose(ctx, metadata.Command{Expire: expire}); err != nil {
			return err
		}
	}
	if unused := c.unused(ctx, now); len(unused) > 0 {
		if _, err := c.Index.Propose(ctx, metadata.Command{Condemn: &metadata.Condemn{Segments: unused}}); err != nil {
			return err
		}
	}
	var (
		deleted []partition.SegmentID
		failed  error
	)
	for segment := range c.Index.State().RetiredSegments {
		if !segment.Condemned {
			continue
		}
		// One file that cannot be deleted must not keep the others.
		err := c.Store.Delete(ctx, segment.ID)
		if failed = cmp.Or(failed, err); err == nil {
			deleted = append(deleted, segment.ID)
		}
		if len(deleted) == maxPerRound || ctx.Err() != nil || errors.Is(err, objectstore.ErrUnavailable) {
			break
		}
	}
	if len(deleted) == 0 {
		return failed
	}
	_, err := c.Index.Propose(ctx, metadata.Command{Forget: &metadata.Forget{Segments: deleted}})
	return errors.Join(failed, err)
}

// unused returns the retired segments that no node can be reading.
func (c *Collector) unused(ctx context.Context, now time.Time) []partition.SegmentID {
	state := c.Index.State()
	var retired []*metadata.Segment
	for segment := range state.RetiredSegments {
		if !segment.Condemned && (c.Horizon == nil || segment.Retired <= c.Horizon()) {
			retired = append(retired, segment)
		}
	}
	if len(retired) == 0 {
		// A node may answer and fall silent again before it is next asked.
		c.silent = nil
		return nil
	}
	seen, pinned := c.survey(ctx, state, now)
	var unused []partition.SegmentID
	for _, segment := range retired {
		if segment.Retired <= seen && !pinned[segment.ID] && len(unused) < maxPerRound {
			unused = append(unused, segment.ID)
		}
	}
	return unused
}

// survey returns a revision that every node has reached, and the segments that their readers hold.
func (c *Collector) survey(ctx context.Context, state *metadata.State, now time.Time) (metadata.Revision, map[partition.SegmentID]bool) {
	ctx, cancel := context.WithTimeout(ctx, askLimit)
	defer cancel()
	var (
		askers errgroup.Group
		mu     sync.Mutex
		seen   = state.Revision
		pinned = make(map[partition.SegmentID]bool)
		silent = make(map[metadata.NodeID]time.Time)
	)
	askers.SetLimit(askAtOnce)
	for node := range state.Nodes {
		askers.Go(func() error {
			response, err := c.Ask(ctx, node.ID)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				since, known := c.silent[node.ID]
				if !known {
					since = now
				}
				if silent[node.ID] = since; now.Sub(since) < pinLease {
					seen = 0
				}
				return fmt.Errorf("node %s: %w", node.Name, err)
			}
			seen = min(seen, metadata.Revision(response.GetRevision()))
			for _, id := range response.GetSegments() {
				pinned[partition.SegmentID(id)] = true
			}
			return nil
		})
	}
	if err := askers.Wait(); err != nil {
		c.Logger.Debug("a node did not say which segments it reads", "error", err)
	}
	c.silent = silent
	return seen, pinned
}

// sweep deletes files that outlived their records, as when a deposed leader finishes an upload late.
// Names are registered before use and never reused, so one that was given out and has no record is
// dead for good. A short listing only delays that.
func (c *Collector) sweep(ctx context.Context) error {
	stored, err := c.Store.List(ctx)
	if err != nil {
		return err
	}
	state := c.Index.State()
	dead := slices.DeleteFunc(stored, func(id partition.SegmentID) bool { return uint64(id) > state.LastID || state.Segment(id) != nil })
	if len(dead) > 0 && c.Audit != nil {
		if err := c.Audit(ctx); err != nil {
			return err
		}
	}
	for _, id := range dead {
		failed := c.Store.Delete(ctx, id)
		if err = cmp.Or(err, failed); ctx.Err() != nil || errors.Is(failed, objectstore.ErrUnavailable) {
			break
		}
	}
	return err
}
