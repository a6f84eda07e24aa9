package scrub

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// Damaged segments are looked at again after recheckPause, and restFactor times what the last look took.
	recheckPause = time.Second
	restFactor   = 10
	syncLimit    = 3 * time.Second
)

// diagnosis is a finding, and what it was made from.
type diagnosis struct {
	damage.Finding
	// survey is nil if every frame is sound.
	survey *segment.Survey
	record metadata.Segment
}

func topic(id partition.SegmentID) health.Topic {
	return health.Topic{Kind: health.Damage, Subject: fmt.Sprintf("segment %d is damaged or missing", id)}
}

// watch reports each suspect whose damage a second reading confirms, until it is sound or nothing needs it.
func (s *Scrubber) watch(ctx context.Context) {
	suspects, known := s.Segments.Suspects(), make(map[partition.SegmentID]*diagnosis)
	for pause := time.Duration(0); notify.Wait(ctx, suspects.Added(), pause) == nil; {
		began, all := time.Now(), suspects.All()
		for _, id := range slices.Sorted(maps.Keys(all)) {
			found, err := s.review(ctx, id, all[id], known[id])
			if ctx.Err() != nil {
				return
			}
			if err != nil {
				s.Logger.Debug("cannot tell whether a segment is damaged", "segment", id, "error", err)
				continue
			}
			s.publish(id, known[id], found)
			if known[id] = found; found == nil {
				delete(known, id)
			}
		}
		left := slices.Sorted(maps.Keys(suspects.All()))
		s.mu.Lock()
		changed := !slices.Equal(left, s.progress.Damaged)
		s.mu.Unlock()
		if changed {
			s.update(true, func(p *progress) { p.Damaged = left })
		}
		if pause = recheckPause + restFactor*time.Since(began); len(left) == 0 {
			pause = math.MaxInt64
		}
	}
}

// review returns what is now wrong with a suspect, or nil.
func (s *Scrubber) review(ctx context.Context, id partition.SegmentID, cause error, last *diagnosis) (*diagnosis, error) {
	record := s.Index.State().Segment(id)
	if record == nil || record.Refs == 0 {
		return nil, nil
	}
	if last != nil && last.record == *record {
		if persists, err := s.persists(ctx, last); persists || err != nil {
			return last, err
		}
	}
	findings, surveys, err := damage.Diagnose(ctx, s.Segments, map[partition.SegmentID]error{id: cause}, func() *metadata.State {
		ctx, cancel := context.WithTimeout(ctx, syncLimit)
		defer cancel()
		// Without an answer the node's own copy has to do, and is looked at again when it changes.
		_ = s.Index.Sync(ctx)
		return s.Index.State()
	})
	if err != nil || len(findings) == 0 {
		return nil, err
	}
	return &diagnosis{Finding: findings[0], survey: surveys.Of(id), record: *record}, nil
}

func (s *Scrubber) persists(ctx context.Context, last *diagnosis) (bool, error) {
	if last.survey != nil {
		return last.survey.Persists(ctx)
	}
	return s.Segments.Verify(ctx, last.Segment, last.record.Bytes) != nil, nil
}

func (s *Scrubber) publish(id partition.SegmentID, last, found *diagnosis) {
	switch {
	case found == nil:
		s.Segments.Suspects().Clear(id)
		s.Health.Clear(topic(id))
		if last != nil {
			// An open file may still be the damaged one that a good copy has replaced.
			s.Segments.Evict(id)
			s.Logger.Info("a segment that was damaged is sound again, or no longer needed", "segment", id)
		}
	case !found.Matters():
		s.Health.Clear(topic(id))
	default:
		// It is raised every time, since the board may have had no room for it.
		s.Health.Raise(topic(id), found.Problem(), found.Remedy())
		if last == nil {
			s.Logger.Error("a segment is damaged", "problem", found.Problem(), "remedy", found.Remedy())
		}
	}
}
