package scrub

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/spillway-db/spillway/internal/base/recordfile"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/partition"
)

// saveEvery bounds the reading that a crash makes the scrub repeat.
const saveEvery = 2 * time.Second

// progress is only a hint. Whatever it says, the worst is that a segment is read twice or a pass later, since
// damage is always confirmed by reading afresh.
type progress struct {
	// Next is the least segment that the pass has not finished, and Within how far that has been read.
	Next     partition.SegmentID   `cbor:"1,keyasint,omitempty"`
	Within   segment.Verified      `cbor:"2,keyasint"`
	Finished time.Time             `cbor:"3,keyasint"`
	Damaged  []partition.SegmentID `cbor:"4,keyasint,omitempty"`
}

var progressFormat = recordfile.Format[progress]{Kind: "scrub progress", Version: 1}

func (s *Scrubber) load() {
	data, err := os.ReadFile(s.File)
	if err == nil {
		s.progress, err = progressFormat.Decode(s.File, data)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.Logger.Info("the scrub starts over", "cause", err)
	}
	for _, id := range s.progress.Damaged {
		_ = s.Segments.Suspects().Note(id, &segment.Error{Segment: id, Err: segment.ErrDamaged}) // It returns its argument.
	}
}

// update edits the progress, and stores it if that is due or urgent. It does not sync a hint.
func (s *Scrubber) update(urgent bool, edit func(*progress)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if edit(&s.progress); !urgent && time.Since(s.saved) < saveEvery {
		return
	}
	s.saved = time.Now()
	draft := s.File + ".tmp"
	err := os.WriteFile(draft, progressFormat.Encode(s.progress), 0o600)
	if err == nil {
		err = os.Rename(draft, s.File)
	}
	if err != nil {
		// A disk that is full or failing is reported by those that need it.
		s.Logger.Debug("cannot record how far the scrub has got", "error", err)
	}
}
