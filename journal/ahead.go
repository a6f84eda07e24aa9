package journal

import (
	"fmt"

	"github.com/spillway-db/spillway/metadata"
)

// Outruns fails if the journal has adopted a range that index, which must be current, has yet to grant.
// The index is then an older copy, and reconciling with it would drop the range's writes.
func (s *State) Outruns(index *metadata.State) error {
	for _, part := range s.spans {
		if part.Grant > index.Revision || part.Range.Table > index.LastTable {
			return fmt.Errorf("the journal adopted rows of table %d at revision %d, and the index ends at table %d and revision %d",
				part.Range.Table, part.Grant, index.LastTable, index.Revision)
		}
	}
	return nil
}
