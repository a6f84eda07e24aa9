package damage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Fate is what a repair does with some unreadable rows.
type Fate string

// The fates.
const (
	// Lost rows are given up.
	Lost Fate = "lost"
	// Recoverable rows have only lost their index, and any merge saves them.
	Recoverable Fate = "recoverable"
)

// Rows is a range of a table or of a backup in which damage makes reads fail.
type Rows struct {
	Segment partition.SegmentID `json:"segment"`
	// One of Table and Backup is set.
	Table  string `json:"table,omitempty"`
	Backup string `json:"backup,omitempty"`
	// An empty End is the end of the table.
	Start keytext.Key `json:"start"`
	End   keytext.Key `json:"end"`
	Fate  Fate        `json:"fate"`
	// Count is the most rows that the segment has there, or zero if that is not known.
	Count int64 `json:"rows,omitempty"`
	// Older is how many rows have values in older layers that the lost cells may have overwritten or deleted.
	Older int `json:"older_rows,omitempty"`
}

// Span puts the range in words.
func (r Rows) Span() string {
	if row, single := strings.CutSuffix(string(r.End), "\x00"); single && row == string(r.Start) {
		return fmt.Sprintf("[%v, %[1]v]", r.Start)
	}
	return fmt.Sprintf("[%s, %s)", cmp.Or(r.Start.String(), "-∞"), cmp.Or(r.End.String(), "+∞"))
}

func (r Rows) String() string {
	text := r.Table + " " + r.Span()
	if r.Backup != "" {
		text = "backup " + r.Backup + text
	}
	if r.Count > 0 {
		text += fmt.Sprintf(" (up to %s)", english.Plural(int(r.Count), "row", ""))
	}
	return text
}

// Finding is a damaged segment, and what depends on it.
type Finding struct {
	Segment partition.SegmentID
	Err     error
	Rows    []Rows
	// Tables are those that have any slice of the segment, readable or not.
	Tables []string

	// foreign says that the file is whole, but not one that this release wrote under that name.
	foreign bool
}

// Matters reports whether there is anything to be done. Backups never change, so one whose own rows are
// all readable can keep the segment until it expires.
func (f Finding) Matters() bool { return len(f.Rows)+len(f.Tables) > 0 || f.foreign }

// Problem says what is wrong, and with which rows.
func (f Finding) Problem() string {
	text := f.Err.Error()
	if f.foreign {
		return text
	}
	if lost := f.list(Lost); lost != "" {
		text += "; it holds rows of " + lost + " that cannot be read"
	}
	if saved := f.list(Recoverable); saved != "" {
		text += "; it holds rows of " + saved + " that cannot be read, but can all be recovered"
	}
	if len(f.Rows) == 0 {
		text += "; no row is unreadable because of it"
	}
	return text
}

func (f Finding) list(fate Fate) string {
	const most = 5
	var names []string
	for _, rows := range f.Rows {
		if rows.Fate == fate {
			names = append(names, rows.String())
		}
	}
	if len(names) > most {
		names = append(names[:most-1], fmt.Sprintf("%d more ranges", len(names)-most+1))
	}
	return english.WordSeries(names, "and")
}

// Remedy says what to do.
func (f Finding) Remedy() string {
	if errors.Is(f.Err, segment.ErrNewerFormat) {
		return "Upgrade this node."
	}
	var tables, backups []string
	costly := false
	for _, rows := range f.Rows {
		if rows.Backup != "" {
			backups = append(backups, path.Base(rows.Backup))
		} else {
			tables, costly = append(tables, rows.Table), costly || rows.Fate == Lost
		}
	}
	if len(tables) == 0 {
		tables = f.Tables[:min(len(f.Tables), 1)]
	}
	var commands []string
	for _, table := range slices.Compact(tables) {
		commands = append(commands, "'spillway repair "+path.Base(table)+"'")
	}
	text := fmt.Sprintf("Put a good copy of %s back in the segment store", segment.Name(f.Segment))
	if run := english.WordSeries(commands, "and"); costly {
		text += ", or give up those rows with " + run
	} else if run != "" {
		text += ", or run " + run + ", which loses nothing"
	}
	if len(backups) > 0 {
		text += ". Without that copy, backup " + english.WordSeries(slices.Compact(backups), "and") +
			" stays damaged: restore it to a new table and repair that if you need it, and then delete it"
	}
	return text + "."
}

// Diagnose surveys the segments that have faults, and returns a finding for each that the index still needs,
// with the surveys, closed. A fault that a second reading does not bear out was in transit, and is left out.
func Diagnose(ctx context.Context, library *segment.Library, faults map[partition.SegmentID]error, latest func() *metadata.State) (findings []Finding, surveys *segment.Surveys, err error) {
	ids := slices.Sorted(maps.Keys(faults))
	surveys, err = library.SurveyAll(ctx, slices.DeleteFunc(slices.Clone(ids), func(id partition.SegmentID) bool { return !segment.IsDamage(faults[id]) })...)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, surveys.Close()) }()
	// A segment that was retired meanwhile may rightly have been deleted. The index says so before that happens.
	state := latest()
	a := assessment{surveys: surveys, findings: make(map[partition.SegmentID]*Finding)}
	for _, id := range ids {
		switch file := state.Segment(id); {
		case file == nil || file.Refs == 0:
		case surveys.Of(id) != nil:
			a.findings[id] = &Finding{Segment: id, Err: surveys.Of(id).Err}
		default:
			// Every frame is sound, but it may be of another release, or not the file that was written.
			if err := library.Verify(ctx, id, file.Bytes); segment.IsDamage(err) || errors.Is(err, segment.ErrNewerFormat) {
				a.findings[id] = &Finding{Segment: id, Err: err, foreign: true}
			} else if err != nil {
				return nil, surveys, err
			}
		}
	}
	for table := range state.Tables("") {
		for p := range state.Partitions(table.Range()) {
			a.view(ctx, Rows{Table: table.Name}, p.View)
		}
	}
	for backup := range state.Backups("") {
		for _, piece := range backup.Pieces {
			a.view(ctx, Rows{Backup: backup.Info.Name}, piece.View)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(a.findings)) {
		findings = append(findings, *a.findings[id])
	}
	return findings, surveys, ctx.Err()
}

type assessment struct {
	surveys  *segment.Surveys
	findings map[partition.SegmentID]*Finding
}

// view adds the unreadable rows of a view that belongs to holder.
func (a assessment) view(ctx context.Context, holder Rows, view partition.View) {
	add := func(id partition.SegmentID, rows partition.Range, fate Fate, count int64, older int) {
		added := holder
		added.Segment, added.Start, added.End = id, keytext.Key(rows.Start), keytext.Key(rows.End)
		added.Fate, added.Count, added.Older = fate, count, older
		a.findings[id].Rows = append(a.findings[id].Rows, added)
	}
	losses := Losses(ctx, a.surveys, view)
	_, older, err := GiveUp(ctx, a.surveys, view, losses, true)
	if err != nil {
		// An older layer that cannot be read has a finding of its own, and only this count depends on it.
		older = make([]int, len(losses))
	}
	for i, loss := range losses {
		if !loss.Harmless {
			add(loss.Segment, loss.Range, Lost, loss.Rows, older[i])
		}
	}
	for slice := range view.Slices {
		survey, finding := a.surveys.Of(slice.Segment), a.findings[slice.Segment]
		if survey == nil {
			continue
		}
		if holder.Table != "" && !slices.Contains(finding.Tables, holder.Table) {
			finding.Tables = append(finding.Tables, holder.Table)
		}
		var lost []partition.Range
		for _, hole := range survey.Lost(slice) {
			lost = append(lost, hole.Range)
		}
		for _, hole := range survey.Unreadable(slice) {
			for _, saved := range Without(partition.View{{{Range: hole.Range}}}, 0, 1, lost...)[0] {
				add(slice.Segment, saved.Range, Recoverable, 0, 0)
			}
		}
	}
}
