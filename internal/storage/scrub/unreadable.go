package scrub

import (
	"context"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/partition"
)

var unreadableTopic = health.Topic{Kind: health.Store, Subject: "the scrub cannot read a segment"}

// unreadable is a place at which the store answered with an error, as it does for a bad sector. That is
// not taken for damage, since it may pass, but it must not go unseen if it does not.
type unreadable struct {
	id   partition.SegmentID
	from segment.Verified
}

// retry reads on from the place that last failed, and reports the failure until that succeeds.
func (s *Scrubber) retry(ctx context.Context) {
	if s.unreadable == nil {
		return
	}
	var err error
	if place, file := s.unreadable, s.Index.State().Segment(s.unreadable.id); file != nil && file.Refs > 0 {
		err = s.Segments.VerifyFrom(ctx, place.id, file.Bytes, place.from, func(now segment.Verified) error {
			bytes := now.Bytes - place.from.Bytes
			place.from = now
			return s.Pace(ctx, bytes)
		})
	}
	switch {
	case ctx.Err() != nil:
	case err != nil && !segment.IsDamage(err):
		s.Health.Raise(unreadableTopic, err.Error(), "check the segment store and its disks; if the file cannot be read, put a good copy in its place")
	default:
		s.unreadable = nil
		s.Health.Clear(unreadableTopic)
	}
}
