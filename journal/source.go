package journal

import (
	"bytes"

	"github.com/spillway-db/spillway/internal/storage/skiplist"
)

// window is the part of a journal that one read sees.
type window struct {
	lower, upper []byte
	// Versions count if they lie above floor and no higher than ceiling.
	floor, ceiling version
}

// source reads one generation for a fused cursor. It gives the newest visible version of each key.
type source struct {
	window
	at skiplist.Iterator
}

func (s *source) Key() []byte   { return s.at.Key() }
func (s *source) Value() []byte { return s.at.Value() }
func (s *source) Rank() uint64  { return s.at.Version() }
func (s *source) Err() error    { return nil }
func (s *source) Close() error  { return nil }

func (s *source) SeekGE(key []byte) bool {
	if bytes.Compare(key, s.lower) < 0 {
		key = s.lower
	}
	return s.settle(s.at.Seek(key, uint64(s.ceiling)))
}

// SeekLT may land on a version outside the window. That costs a reversed read one empty row.
func (s *source) SeekLT(key []byte) bool {
	if bytes.Compare(key, s.upper) > 0 {
		key = s.upper
	}
	return s.at.SeekBefore(key) && bytes.Compare(s.at.Key(), s.lower) >= 0
}

func (s *source) Next() bool { return s.settle(s.leaveKey()) }

// leaveKey passes the current key's older versions, of which a hot cell has many. None is zero.
func (s *source) leaveKey() bool {
	const stepsBeforeSeek = 4
	key := s.at.Key()
	for range stepsBeforeSeek {
		if found := s.at.Next(); !found || !bytes.Equal(s.at.Key(), key) {
			return found
		}
	}
	return s.at.Seek(key, 0)
}

// settle moves forward to a visible version.
func (s *source) settle(found bool) bool {
	for found && bytes.Compare(s.at.Key(), s.upper) < 0 {
		switch v := version(s.at.Version()); {
		case v > s.ceiling:
			found = s.at.Next()
		case v <= s.floor:
			found = s.leaveKey()
		default:
			return true
		}
	}
	return false
}
