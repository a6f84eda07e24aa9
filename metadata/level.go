package metadata

// Level names the formats and features that a federation may use. Nothing that is stored or sent uses
// one above the federation's level, so every release that supports that level can be a member.
type Level int

// The levels. A federation's level never falls.
const (
	// Level1 is that of the first release, which does not know of levels.
	Level1 Level = 1
	Level2 Level = 2
	// NewestLevel is the highest that this release supports, and that of a new federation.
	NewestLevel = Level2
)

// Stored returns the level as records hold it: level 1 is zero, so that its field is left out and the
// first release can decode the record.
func (l Level) Stored() Level {
	if l <= Level1 {
		return 0
	}
	return l
}

// Level returns the federation's level. The empty index is at level 1.
func (h *Header) Level() Level { return max(h.Federation.StoredLevel, Level1) }

// Require returns a *Refusal of kind ErrPrecondition unless the federation has reached level. feature
// is the subject of its sentence, as in "a table's history".
func (h *Header) Require(level Level, feature string) error {
	if h.Level() >= level {
		return nil
	}
	return refuse(ErrPrecondition, "%s needs level %d, and this federation is at level %d; "+
		"once every node runs this release, run 'spillway upgrade finish'", feature, level, h.Level())
}

// Admits returns a *Refusal unless a node whose release supports levels up to highest can be a member.
func (h *Header) Admits(highest Level) error {
	if highest = max(highest, Level1); highest < h.Level() {
		return refuse(ErrPrecondition, "the federation is at level %d, and this node's release supports only level %d; upgrade spillway on this node",
			h.Level(), highest)
	}
	return nil
}
