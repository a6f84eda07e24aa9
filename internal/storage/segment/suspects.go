package segment

import (
	"maps"
	"sync"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/partition"
)

// Suspects is the segments in which a node has met damage, by whatever kind of read, until they are
// cleared. It is safe for concurrent use.
type Suspects struct {
	added notify.Nudge

	mu     sync.Mutex
	causes map[partition.SegmentID]error
}

// NewSuspects returns an empty set.
func NewSuspects() *Suspects {
	return &Suspects{added: notify.NewNudge(), causes: make(map[partition.SegmentID]error)}
}

// Note adds a segment if err means damage, and returns err.
func (s *Suspects) Note(id partition.SegmentID, err error) error {
	if !IsDamage(err) {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.causes[id] == nil {
		s.causes[id] = err
		s.added.Send()
	}
	return err
}

// Added fires, for one waiter, when there is a new suspect.
func (s *Suspects) Added() <-chan struct{} { return s.added }

// Has reports whether a segment is a suspect.
func (s *Suspects) Has(id partition.SegmentID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.causes[id] != nil
}

// All returns each suspect with the error that made it one.
func (s *Suspects) All() map[partition.SegmentID]error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.causes)
}

// Clear forgets a segment that is sound again, or no longer needed.
func (s *Suspects) Clear(id partition.SegmentID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.causes, id)
}

// Suspects returns the set that the library adds to.
func (l *Library) Suspects() *Suspects { return l.suspects }
