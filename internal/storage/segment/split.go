package segment

import (
	"cmp"
	"context"
	"slices"
	"sort"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/partition"
)

const (
	// smallSliceRaw is the size up to which a slice has too few marks, and is sampled row by row.
	smallSliceRaw = 32 * markSpacing
	// samplesPerPiece bounds the samples of a large view, and with them the error of each cut.
	samplesPerPiece = 512
)

// sample is a stored row, with the bytes that it stands for on each side of a cut just before it.
type sample struct {
	row           string
	before, after int64
}

// SplitRows returns up to pieces-1 ascending rows that divide the view's stored bytes as evenly as
// whole rows allow. Every piece holds a stored row, so a view of one row gets none.
func (l *Library) SplitRows(ctx context.Context, view partition.View, pieces int) ([]string, error) {
	if pieces < 2 {
		return nil, nil
	}
	step := view.Stats().Bytes / int64(pieces) / samplesPerPiece
	var samples []sample
	for slice := range view.Slices {
		err := l.with(ctx, slice.Segment, func(f *file) error {
			more, err := f.sample(ctx, slice.Stored(), step)
			samples = append(samples, more...)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return chooseCuts(samples, pieces), nil
}

// sampler gathers the samples of one slice, in row order.
type sampler struct {
	samples []sample
	// reached is the offset up to which bytes have been given to a sample.
	reached int64
}

// add notes a row that lies from start to end. The unsampled rows before it are shared with the
// sample before, so that another layer's cut among them is wrong by half of them at most.
func (s *sampler) add(row string, start, end int64) {
	start = max(start, s.reached)
	end = max(end, start)
	gap := start - s.reached
	s.reached = end
	if len(s.samples) > 0 {
		previous := &s.samples[len(s.samples)-1]
		if previous.row == row {
			previous.after += gap + end - start
			return
		}
		previous.after += gap / 2
		gap -= gap / 2
	}
	s.samples = append(s.samples, sample{row: row, before: gap, after: end - start})
}

// sample returns samples about step bytes apart, among them the first and last rows.
func (f *file) sample(ctx context.Context, rows partition.Range, step int64) ([]sample, error) {
	from, to, err := f.span(ctx, rows)
	if err != nil || from.raw == to.raw {
		return nil, err
	}
	s := sampler{reached: f.share(from.stored)}
	small, raw := to.raw-from.raw <= smallSliceRaw, from.raw
	lower, upper := rows.Bounds()
	err = f.walk(ctx, lower, upper, func(entry *cell.Entry) bool {
		if small {
			raw += int64(len(entry.Key) + len(entry.Value))
		}
		s.add(string(entry.Row), s.reached, f.share(interpolate(raw, from, to)))
		return small
	})
	if err != nil || small {
		return s.samples, err
	}
	err = f.walkMarks(ctx, rows, func(key []byte, m mark) error {
		if f.share(m.stored)-s.reached < step {
			return nil
		}
		_, row, err := cell.ParseRow(key)
		s.add(row, f.share(m.rowStored), f.share(m.stored))
		return err
	})
	if err != nil {
		return nil, err
	}
	last, err := f.lastRow(ctx, rows)
	s.add(last, f.share(to.stored), f.share(to.stored))
	return s.samples, err
}

// cut is a row at which a view can be divided, and the bytes before it.
type cut struct {
	row    string
	offset int64
}

func chooseCuts(samples []sample, pieces int) []string {
	slices.SortFunc(samples, func(a, b sample) int { return cmp.Compare(a.row, b.row) })
	var (
		cuts  []cut
		total int64
	)
	for i, s := range samples {
		if i == 0 || s.row != samples[i-1].row {
			cuts = append(cuts, cut{row: s.row, offset: total})
		}
		cuts[len(cuts)-1].offset += s.before
		total += s.before + s.after
	}
	// Nothing is stored before the first row.
	if len(cuts) < 2 {
		return nil
	}
	cuts = cuts[1:]

	var rows []string
	pieces = min(pieces, len(cuts)+1)
	for piece := 1; piece < pieces; piece++ {
		target := scale(int64(piece), total, int64(pieces))
		at := sort.Search(len(cuts)-1, func(i int) bool { return cuts[i].offset >= target })
		if at > 0 && target-cuts[at-1].offset < cuts[at].offset-target {
			at--
		}
		rows = append(rows, cuts[at].row)
	}
	return slices.Compact(rows)
}
