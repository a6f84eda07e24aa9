package recovery

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/partition"
)

// Report is what a store can be recovered to.
type Report struct {
	// Federation is the id of the one that wrote the snapshot.
	Federation string    `json:"federation"`
	Taken      time.Time `json:"taken"`
	Tables     []Table   `json:"tables"`
	Backups    int       `json:"backups"`
	Segments   int       `json:"segments"`
	Bytes      int64     `json:"bytes"`
	// Salvaged counts the cells and deletions that came from surviving journals.
	Salvaged int64 `json:"salvaged"`
	// Missing is empty only if no acknowledged change can be missing.
	Missing []Loss `json:"missing"`
	// Signs are the old federation's signs of life.
	Signs []string `json:"signs_of_life"`
	// Problems are about segments. Notes are about damage that was got round.
	Problems []string `json:"problems"`
	Notes    []string `json:"notes"`
}

// Table is how much of a table there is.
type Table struct {
	Name string `json:"name"`
	// Complete is a time before which every acknowledged write is there, unless Damaged.
	Complete   time.Time `json:"complete"`
	Damaged    bool      `json:"damaged"`
	Partitions int       `json:"partitions"`
	Bytes      int64     `json:"bytes"`
}

// Loss is something that may be missing: writes to some rows of a table, or a backup, or with neither the
// latest changes to the metadata index.
type Loss struct {
	Table  string `json:"table,omitempty"`
	Backup string `json:"backup,omitempty"`
	// Start and End bound the rows. An empty End is the end of the table.
	Start keytext.Key `json:"start"`
	End   keytext.Key `json:"end"`
	// The changes were made after After and before Before. Either is zero if there is no such bound.
	After  time.Time `json:"after,omitzero"`
	Before time.Time `json:"before,omitzero"`
	Why    string    `json:"why"`
}

// describe reports on the plan's index. rebuilt is nil without survivors.
func (p *Plan) describe(rebuilt *Rebuilt) Report {
	from := p.from
	report := Report{
		Federation: from.Federation.ID, Taken: from.taken.UTC(), Backups: len(slices.Collect(from.Backups(""))),
		Tables: []Table{}, Signs: []string{}, Problems: []string{}, Notes: append([]string{}, p.notes...),
	}
	missing := unflushed(from)
	if rebuilt != nil {
		missing, report.Salvaged, report.Notes = rebuilt.Missing, rebuilt.Changes, append(report.Notes, rebuilt.Notes...)
	}
	needs, damaged := make(map[partition.SegmentID][]string), make(map[string]bool)
	var unreadable []Loss
	for name, slice := range holders(from.State) {
		needs[slice.Segment] = slices.Compact(append(needs[slice.Segment], name))
		if fault := p.checked[slice.Segment]; fault != nil {
			loss := Loss{Table: name, Start: keytext.Key(slice.Range.Start), End: keytext.Key(slice.Range.End), Why: fault.Error()}
			if from.TableNamed(name) == nil {
				loss.Table, loss.Backup = "", name
			}
			damaged[name], unreadable = true, append(unreadable, loss)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(needs)) {
		report.Segments, report.Bytes = report.Segments+1, report.Bytes+from.Segment(id).Bytes
		if fault := p.checked[id]; fault != nil {
			report.Problems = append(report.Problems, fmt.Sprintf("%v; it is part of %s", fault, strings.Join(needs[id], " and ")))
		}
	}
	complete := make(map[string]time.Time)
	for _, loss := range missing {
		if earliest, found := complete[loss.Table]; !found || loss.After.Before(earliest) {
			complete[loss.Table] = loss.After
		}
	}
	for table := range from.Tables("") {
		described := Table{Name: table.Name, Damaged: damaged[table.Name], Complete: p.began}
		if earliest, found := complete[table.Name]; found {
			described.Complete = earliest
		}
		for p := range from.Partitions(table.Range()) {
			described.Partitions, described.Bytes = described.Partitions+1, described.Bytes+p.View.Stats().Bytes
		}
		report.Tables = append(report.Tables, described)
	}
	report.Missing = joinNeighbours(slices.Concat(missing, unreadable))
	return report
}

// unflushed lists what a snapshot may lack by itself.
func unflushed(from snapshot) []Loss {
	const why = "no data directory was given"
	missing := []Loss{{After: from.taken.UTC(), Why: why}}
	for table := range from.Tables("") {
		for p := range from.Partitions(table.Range()) {
			// A move stores all that its source had, so the present owner's time speaks for the range.
			flushed := later(from.Service(p.Owner).Flushed, table.Created).UTC()
			missing = append(missing, Loss{Table: table.Name, Start: keytext.Key(p.Range.Start), End: keytext.Key(p.Range.End), After: flushed, Why: why})
		}
	}
	return missing
}

// joinNeighbours makes one loss of those that differ only in their rows, where these meet.
func joinNeighbours(losses []Loss) []Loss {
	joined, awaited := []Loss{}, make(map[Loss]int)
	for _, loss := range losses {
		key := loss
		key.End = ""
		at, continues := awaited[key]
		if delete(awaited, key); !continues {
			at, joined = len(joined), append(joined, loss)
		}
		if joined[at].End = loss.End; loss.End != "" {
			key.Start = loss.End
			awaited[key] = at
		}
	}
	return joined
}
