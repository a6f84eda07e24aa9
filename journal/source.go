package journal

import (
	"bytes"

	"github.com/dgraph-io/badger/v4/skl"
	"github.com/dgraph-io/badger/v4/y"
)

// window is the part of a journal that one read sees.
type window struct {
	lower, upper []byte
	// Versions count if they lie above floor and no higher than ceiling.
	floor, ceiling version
}

// source reads one skiplist for a fused cursor. It gives the newest visible version of each key.
type source struct {
	window  *window
	at      *skl.Iterator
	key     []byte
	version version
	scratch []byte
}

func (s *source) Key() []byte   { return s.key }
func (s *source) Value() []byte { return s.at.Value().Value }
func (s *source) Rank() uint64  { return uint64(s.version) }
func (s *source) Err() error    { return nil }
func (s *source) Close() error  { return nil }

func (s *source) SeekGE(key []byte) bool {
	if bytes.Compare(key, s.window.lower) < 0 {
		key = s.window.lower
	}
	s.at.Seek(s.target(key, s.window.ceiling))
	return s.settle()
}

// SeekLT may land on a version outside the window. That costs a reversed read one empty row.
func (s *source) SeekLT(key []byte) bool {
	if bytes.Compare(key, s.window.upper) > 0 {
		key = s.window.upper
	}
	s.at.SeekForPrev(s.target(key, ^version(0)))
	if !s.at.Valid() {
		return false
	}
	s.key = y.ParseKey(s.at.Key())
	return bytes.Compare(s.key, s.window.lower) >= 0
}

func (s *source) Next() bool {
	s.leaveKey()
	return s.settle()
}

// leaveKey passes the current key's older versions, of which a hot cell has many.
func (s *source) leaveKey() {
	if s.at.Next(); s.at.Valid() && bytes.Equal(y.ParseKey(s.at.Key()), s.key) {
		s.at.Seek(s.target(s.key, 0))
	}
}

// settle moves forward to a visible version.
func (s *source) settle() bool {
	for s.at.Valid() {
		s.key, s.version = y.ParseKey(s.at.Key()), version(y.ParseTs(s.at.Key()))
		switch {
		case bytes.Compare(s.key, s.window.upper) >= 0:
			return false
		case s.version > s.window.ceiling:
			s.at.Next()
		case s.version <= s.window.floor:
			s.leaveKey()
		default:
			return true
		}
	}
	return false
}

func (s *source) target(key []byte, v version) []byte {
	if cap(s.scratch) < len(key)+versionSize {
		s.scratch = make([]byte, 0, len(key)+versionSize)
	}
	s.scratch = appendVersion(append(s.scratch[:0], key...), v)
	return s.scratch
}
