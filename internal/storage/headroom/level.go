package headroom

import (
	"errors"
	"syscall"
)

// ErrNoSpace refuses a write for the sake of a disk's reserve.
var ErrNoSpace = errors.New("out of disk space")

// IsNoSpace reports whether err would pass if a disk had more room.
func IsNoSpace(err error) bool {
	return errors.Is(err, ErrNoSpace) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// Level is how short of space a disk is. Nodes gossip it, so the numbers are fixed.
type Level uint8

// The levels.
const (
	Ample Level = iota
	// Low is under twice the reserve. The node frees what it can.
	Low
	// Full is under the reserve, which is kept for deletes and for the tasks that free space.
	Full
	// Exhausted is under a quarter of the reserve, which is kept for the raft logs.
	Exhausted
)

// Space is a disk's size, what is free of it, and how much of that is held back.
type Space struct {
	Free, Total, Reserve int64
	Level                Level
}

// defaultReserve has room for the logs and snapshots of a node's journals at their largest, and for
// the builds that empty them, without taking over a small disk.
func defaultReserve(journalSize, total int64) int64 {
	return min(max(8*journalSize, 16<<20), total/5)
}

func (s Space) threshold(level Level) int64 {
	return [...]int64{Low: 2 * s.Reserve, Full: s.Reserve, Exhausted: s.Reserve / 4}[level]
}

// levelAfter grades the space. Leaving a level takes a margin, so that a disk on the line does not flap.
func (s Space) levelAfter(before Level) Level {
	for level := Exhausted; level > Ample; level-- {
		limit := s.threshold(level)
		if before >= level {
			limit += s.Reserve / 8
		}
		if s.Free <= limit {
			return level
		}
	}
	return Ample
}

// MergeLimit is the most that a merge should write, or zero if the size is not known. It leaves half
// of the reserve to builds.
func (s Space) MergeLimit() int64 {
	if s.Total == 0 {
		return 0
	}
	return max(s.Free-s.Reserve/2, 1)
}

// String completes a sentence about a disk.
func (l Level) String() string {
	switch l {
	case Ample:
		return "has enough disk space"
	case Low:
		return "is low on disk space"
	case Full:
		return "is out of disk space: writes to it are refused, but for deletes"
	default:
		return "is out of disk space, reserve and all: writes to it are refused, deletes too"
	}
}
