package overflow

import "time"

// Config sets the planner's scale. Every threshold derives from it.
type Config struct {
	// JournalSize is the size at which the live journal overflows.
	JournalSize int64
	// PartitionSize is the stored size above which a partition splits.
	PartitionSize int64
	// MaxAge is the longest that a write may take to reach a segment.
	MaxAge time.Duration
	// ReadPrice is how many bytes a merge may write to spare one read one layer. Raising it buys
	// shallower views with more writing.
	ReadPrice float64
}

// DefaultConfig returns the settings that the daemon runs with, unless its flags say otherwise.
func DefaultConfig() Config {
	return Config{JournalSize: 64 << 20, PartitionSize: 256 << 20, MaxAge: time.Minute, ReadPrice: 3 << 10}
}

// Overdue reports whether a live journal must be sealed because of its oldest cell, which a zero time
// says it does not have. It leaves a sixth of MaxAge for the build.
func Overdue(oldest, now time.Time, config Config) bool {
	return !oldest.IsZero() && now.Sub(oldest) >= config.MaxAge-config.MaxAge/6
}
