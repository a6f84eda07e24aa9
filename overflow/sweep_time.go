package overflow

import (
	"maps"

	"github.com/spillway-db/spillway/partition"
)

// sweepTime returns the time, in microseconds, by which a merge into output expires cells. The planner
// assumes that to be when the segment was written, so a time that lags is noted for it.
func (m *Manager) sweepTime(output partition.SegmentID) int64 {
	reading := m.env.Clock.Read()
	if reading.Doubt() > 0 {
		m.mu.Lock()
		defer m.mu.Unlock()
		index, swept := m.env.Index.State(), make(map[partition.SegmentID]int64, len(m.swept)+1)
		maps.Copy(swept, m.swept)
		maps.DeleteFunc(swept, func(id partition.SegmentID, _ int64) bool { return index.Segment(id) == nil })
		swept[output] = reading.Earliest().UnixMicro()
		m.swept = swept
	}
	return reading.Earliest().UnixMicro()
}
