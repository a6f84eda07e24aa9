package journal

import (
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/testing/inject"
)

func (l *Leader) control(record control) (result applied, err error) {
	name := "ownership"
	switch {
	case record.Seal != nil:
		name = "seal"
	case record.Release != nil:
		name = "release"
	case record.Fence != nil:
		name = "fence"
	}
	err = inject.Around("journal "+name, raftgroup.ErrUnknown, func() (err error) {
		result, err = l.actual_control(record)
		return err
	})
	return result, err
}

func (s spans) fenced(f *fence) (spans, bool) {
	if inject.Without(inject.Fence) {
		return s, true
	}
	return s.actual_fenced(f)
}

func (s *sessions) once(id RequestID, nowMicros int64, decide func() Outcome) Outcome {
	if inject.Without(inject.Deduplication) {
		return decide()
	}
	return s.actual_once(id, nowMicros, decide)
}
