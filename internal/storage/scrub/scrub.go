// Package scrub reads stored segments in the background, so that damage is found while a good copy may still
// exist, and keeps whatever damage a node has met in view until it is cured.
package scrub

import (
	"cmp"
	"context"
	"encoding/binary"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// DefaultRate, in bytes a second, covers 84 GiB a day on each node.
	DefaultRate = 1 << 20
	// DefaultRest is the pause between two passes.
	DefaultRest = time.Minute

	// fileCost is the least that a segment counts for, which bounds the requests that many small ones take.
	fileCost = 256 << 10
	// failurePause follows a read that the store could not answer.
	failurePause = 10 * time.Second
)

// Index is the metadata index.
type Index interface {
	State() *metadata.State
	Sync(context.Context) error
}

// Config is what a Scrubber works with.
type Config struct {
	Node     metadata.NodeID
	Index    Index
	Alive    func(metadata.NodeID) bool
	Segments *segment.Library
	// File keeps the place in the pass, and the damaged segments, across restarts.
	File string
	// Rate is in bytes a second. If it is zero, only the damage that other reads meet is reported.
	Rate   int64
	Rest   time.Duration
	Health *health.Board
	Logger *slog.Logger
}

// Scrubber is one node's part of the scrub.
type Scrubber struct {
	Config
	read   atomic.Int64
	passes atomic.Int64
	// unreadable is used by the passes alone.
	unreadable *unreadable

	mu       sync.Mutex
	progress progress
	saved    time.Time
	// due is when the reads so far will have been paid for.
	due time.Time
	// done is the share of this pass that is over.
	done float64
}

// New returns a scrubber that carries on from where the node's last one stopped.
func New(config Config) *Scrubber {
	s := &Scrubber{Config: config}
	s.load()
	return s
}

// Figures is how a node's scrub is getting on.
type Figures struct {
	// Bytes and Passes count from the start of the process.
	Bytes, Passes int64
	// Done is the share of the current pass that is over, and Finished when the last one ended, or zero.
	Done     float64
	Finished time.Time
	// Damaged counts the segments that the node knows to be.
	Damaged int
}

// Figures returns the current ones.
func (s *Scrubber) Figures() Figures {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Figures{Bytes: s.read.Load(), Passes: s.passes.Load(), Done: s.done, Finished: s.progress.Finished, Damaged: len(s.progress.Damaged)}
}

// Pace counts bytes that have been read, and waits until the rate allows more. All of a node's scrubbing
// goes through it.
func (s *Scrubber) Pace(ctx context.Context, bytes int64) error {
	s.read.Add(bytes)
	return s.wait(ctx, bytes)
}

func (s *Scrubber) wait(ctx context.Context, bytes int64) error {
	s.mu.Lock()
	if now := time.Now(); s.due.Before(now) {
		s.due = now
	}
	s.due = s.due.Add(time.Duration(float64(bytes) / float64(s.Rate) * float64(time.Second)))
	pause := time.Until(s.due)
	s.mu.Unlock()
	return notify.Wait(ctx, nil, pause)
}

// FirstRest is the pause after a start, which leaves the disk to the node's catching up.
func (s *Scrubber) FirstRest() time.Duration { return s.Rest / 6 }

// Run scrubs and watches until ctx ends. The node must have a copy of the index.
func (s *Scrubber) Run(ctx context.Context) {
	var watcher sync.WaitGroup
	watcher.Go(func() { s.watch(ctx) })
	for pause := s.FirstRest(); s.Rate > 0 && notify.Wait(ctx, nil, pause) == nil; pause = s.Rest {
		s.pass(ctx)
	}
	watcher.Wait()
	s.update(true, func(*progress) {})
}

// pass reads this node's share of the segments, from where it had got to. It leaves those that are written
// meanwhile to the next, and so comes to an end.
func (s *Scrubber) pass(ctx context.Context) {
	s.mu.Lock()
	from := s.progress.Next
	s.mu.Unlock()
	var (
		share       []partition.SegmentID
		done, total int64
	)
	state := s.Index.State()
	scrubbers := s.scrubbers(state)
	for file := range state.Segments {
		if file.Refs == 0 || scrubberOf(file.ID, scrubbers) != s.Node {
			continue
		}
		if total += file.Bytes; file.ID < from {
			done += file.Bytes
		} else {
			share = append(share, file.ID)
		}
	}
	s.retry(ctx)
	for _, id := range share {
		if s.segment(ctx, id, func(bytes int64) float64 { return float64(done+bytes) / float64(total) }); ctx.Err() != nil {
			return
		}
		done += state.Segment(id).Bytes
	}
	s.passes.Add(1)
	s.update(from != 0 || len(share) > 0, func(p *progress) {
		p.Next, p.Within, p.Finished, s.done = 0, segment.Verified{}, time.Now().UTC(), 1
	})
}

// segment reads one. The library notes any damage.
func (s *Scrubber) segment(ctx context.Context, id partition.SegmentID, share func(bytes int64) float64) {
	file := s.Index.State().Segment(id)
	if file == nil || file.Refs == 0 || s.Segments.Suspects().Has(id) {
		return
	}
	var reached segment.Verified
	s.update(false, func(p *progress) {
		if p.Next != id {
			p.Next, p.Within = id, segment.Verified{}
		}
		reached = p.Within
	})
	err := s.Segments.VerifyFrom(ctx, id, file.Bytes, reached, func(now segment.Verified) error {
		s.update(false, func(p *progress) { p.Within, s.done = now, share(now.Bytes) })
		bytes := now.Bytes - reached.Bytes
		reached = now
		return s.Pace(ctx, bytes)
	})
	if ctx.Err() != nil {
		return
	}
	s.update(false, func(p *progress) { p.Next, p.Within = id+1, segment.Verified{} })
	// Being cancelled ends either wait, and the caller looks at ctx.
	if err != nil && !segment.IsDamage(err) {
		s.Logger.Warn("the scrub could not read a segment, and will try it again in its next pass", "error", err)
		_ = notify.Wait(ctx, nil, min(failurePause, s.Rest))
		s.unreadable = cmp.Or(s.unreadable, &unreadable{id, reached})
	} else if rest := fileCost - reached.Bytes; rest > 0 {
		_ = s.wait(ctx, rest)
	}
	s.retry(ctx)
}

// scrubbers returns the nodes that share the work. Nodes that disagree about them for a while only read a
// segment twice, or a pass later.
func (s *Scrubber) scrubbers(state *metadata.State) (nodes []metadata.NodeID) {
	for node := range state.Nodes {
		if node.Standing != metadata.Removed && (node.ID == s.Node || s.Alive(node.ID)) {
			nodes = append(nodes, node.ID)
		}
	}
	return nodes
}

// scrubberOf picks by rendezvous hashing, so a node that comes or goes moves only its own share.
func scrubberOf(id partition.SegmentID, nodes []metadata.NodeID) (chosen metadata.NodeID) {
	var highest uint64
	for _, node := range nodes {
		if weight := xxhash.Sum64(binary.BigEndian.AppendUint64([]byte(node), uint64(id))); weight >= highest {
			chosen, highest = node, weight
		}
	}
	return chosen
}
