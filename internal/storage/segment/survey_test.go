package segment

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// mixedRows has small rows, rows that span blocks, large values and keys with zeros, over several pages.
func mixedRows(random *rand.Rand) (rows []string, pairs []pair) {
	for i := range 600 {
		row, cells, size := rowName(i/3)+strings.Repeat("\x00", i%3), 1, 600
		switch random.IntN(12) {
		case 0:
			cells = 30
		case 1:
			size = 6000
		}
		rows = append(rows, row)
		for c := range cells {
			pairs = append(pairs, valueAt(testTable, row, fmt.Sprintf("q%02d", c), 1, noise(random, size)))
		}
	}
	return rows, pairs
}

// read returns the live cells of a view, and the rows that it saw to their end.
func (f *fixture) read(segments partition.Segments, view partition.View, rows partition.Range, reversed bool) (pairs []pair, whole []string, err error) {
	cursor := partition.NewCursor(view.Sources(f.t.Context(), segments, rows), rows, reversed)
	var open []string
	for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
		if entry.Scope == cell.NewRow {
			whole, open = append(whole, open...), nil
		}
		if entry.Kind == cell.Value {
			pairs, open = append(pairs, pair{string(entry.Key), string(entry.Value)}), []string{string(entry.Row)}
		}
	}
	if cursor.Err() == nil {
		whole = append(whole, open...)
	}
	return pairs, whole, errors.Join(cursor.Err(), cursor.Close())
}

func (f *fixture) replace(id partition.SegmentID, contents []byte) {
	testutil.Must(f.t, os.WriteFile(f.path(id), contents, 0o600))
	f.Evict(id)
}

func flipped(contents []byte, offsets ...int64) []byte {
	contents = slices.Clone(contents)
	for _, offset := range offsets {
		contents[offset] ^= 0x10
	}
	return contents
}

func inHoles(holes []Hole, row string) bool {
	return slices.ContainsFunc(holes, func(h Hole) bool { return h.Range.Contains(row) })
}

func TestSurveyNamesJustTheRowsThatFail(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{})
	rows, pairs := mixedRows(random)
	slice := f.write(pairs)
	good, view := f.contents(slice.Segment), partition.View{{slice}}
	end, err := decodeTrailer(good[len(good)-trailerSize:])
	testutil.Must(t, err)
	block := func() int64 { return random.Int64N(end.Cells.Blocks) }
	for name, test := range map[string]struct {
		contents []byte
		mostLost int
	}{
		"the first block":     {flipped(good, 0), 9},
		"the last block":      {flipped(good, end.Cells.Blocks-1), 9},
		"several blocks":      {flipped(good, block(), block(), block(), block(), block(), block()), 54},
		"a page":              {flipped(good, end.Cells.Blocks+20), 0},
		"the last page":       {flipped(good, end.Cells.Root-1), 0},
		"a page and a block":  {flipped(good, end.Cells.Blocks+20, end.Cells.Blocks-1), 9},
		"the root":            {flipped(good, end.Cells.Root), 0},
		"a mark":              {flipped(good, end.Cells.Size), 0},
		"the root of marks":   {flipped(good, end.Cells.Size+end.Marks.Root), 0},
		"the trailer":         {flipped(good, int64(len(good)-30)), 0},
		"the end cut off":     {good[:len(good)-10], 0},
		"the index cut off":   {good[:end.Cells.Blocks], 1},
		"half of it cut off":  {good[:len(good)/2], len(rows) * 3 / 4},
		"nothing in the file": {nil, len(rows)},
	} {
		f.replace(slice.Segment, test.contents)
		surveys, err := f.SurveyView(t.Context(), view)
		testutil.Must(t, err)
		survey := surveys.Of(slice.Segment)
		if survey == nil {
			t.Fatalf("%s: the survey found nothing", name)
		}
		unreadable, lost, lostRows := survey.Unreadable(slice), survey.Lost(slice), 0
		for _, row := range rows {
			one := partition.Row(testTable, row)
			got, _, err := f.read(f, view, one, false)
			if IsDamage(err) != inHoles(unreadable, row) || (err == nil && !slices.Equal(got, within(pairs, one))) {
				t.Fatalf("%s: row %q gave %v, and the holes are %v", name, row, err, unreadable)
			}
			if inHoles(lost, row) {
				lostRows++
			} else if got, _, err := f.read(surveys, view, one, false); err != nil || !slices.Equal(got, within(pairs, one)) {
				t.Fatalf("%s: row %q is not saved: %v", name, row, err)
			}
		}
		if lostRows > test.mostLost {
			t.Errorf("%s: %d rows are lost", name, lostRows)
		}
		for _, h := range lost {
			if count := len(slices.DeleteFunc(slices.Clone(rows), func(row string) bool { return !h.Range.Contains(row) })); h.Rows != 0 && h.Rows != int64(count) {
				t.Errorf("%s: %v has %d rows, and is said to have %d", name, h.Range, count, h.Rows)
			}
		}
		if persists, err := survey.Persists(t.Context()); !persists || err != nil {
			t.Errorf("%s: it does not persist: %v", name, err)
		}
		testutil.Must(t, surveys.Close())
		f.replace(slice.Segment, good)
		if persists, err := survey.Persists(t.Context()); persists || err != nil {
			t.Errorf("%s: it persists in a good copy: %v", name, err)
		}
	}
}

func TestReadsGoUpToAHoleAndPastDeletedOnes(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{})
	rows, pairs := mixedRows(random)
	slice := f.write(pairs)
	good := f.contents(slice.Segment)
	end, err := decodeTrailer(good[len(good)-trailerSize:])
	testutil.Must(t, err)
	for _, offset := range []int64{0, end.Cells.Blocks - 1, -1, -1, -1, -1, -1, -1} {
		if offset < 0 {
			offset = random.Int64N(end.Cells.Blocks)
		}
		f.replace(slice.Segment, flipped(good, offset))
		survey, err := f.Survey(t.Context(), slice.Segment)
		testutil.Must(t, errors.Join(err, survey.Close()))
		hole := survey.Lost(slice)[0]
		var before, inside, after []string
		var tombstones []pair
		for _, row := range rows {
			switch {
			case hole.Range.Contains(row):
				inside, tombstones = append(inside, row), append(tombstones, rowTombstone(testTable, row))
			case row < hole.Range.Start:
				before = append(before, row)
			default:
				after = append(after, row)
			}
		}
		backwards := slices.Clone(after)
		slices.Reverse(backwards)
		views := []partition.View{{{slice}}}
		if len(inside) > 1 {
			views = append(views, partition.View{{f.write(tombstones[1:])}, {slice}})
		}
		for _, view := range views {
			for reversed, want := range map[bool][]string{false: before, true: backwards} {
				if _, whole, err := f.read(f, view, wholeTable, reversed); !IsDamage(err) || !strings.Contains(err.Error(), "spillway repair") || !slices.Equal(whole, want) {
					t.Fatalf("at %d, reversed %t: read %d rows of the %d outside %v, then %v", offset, reversed, len(whole), len(want), hole.Range, err)
				}
			}
		}
		deleted := partition.View{{f.write(tombstones)}, {slice}}
		for _, reversed := range []bool{false, true} {
			_, whole, err := f.read(f, deleted, wholeTable, reversed)
			if slices.Sort(whole); err != nil || !slices.Equal(whole, slices.Concat(before, after)) {
				t.Fatalf("at %d, reversed %t, with %q deleted: read %d rows, then %v", offset, reversed, inside, len(whole), err)
			}
		}
	}
}

func TestAFalsePositiveDoesNotStandInForALiveRow(t *testing.T) {
	f := newFixture(t, Options{})
	slice := f.write(evenRows(testutil.Rand(t), 400, 500))
	f.replace(slice.Segment, flipped(f.contents(slice.Segment), 50_000))
	survey, err := f.Survey(t.Context(), slice.Segment)
	testutil.Must(t, errors.Join(err, survey.Close()))
	hole := survey.Lost(slice)[0]
	var tombstones []pair
	for i := range 400 {
		if row := rowName(2 * i); hole.Range.Contains(row) && tombstones != nil {
			tombstones = append(tombstones, rowTombstone(testTable, row))
		} else if hole.Range.Contains(row) {
			absent := row + "-"
			for !hole.MayHold(absent) {
				absent += "-"
			}
			tombstones = append(tombstones, rowTombstone(testTable, absent))
		}
	}
	if _, _, err := f.read(f, partition.View{{f.write(tombstones)}, {slice}}, wholeTable, false); int64(len(tombstones)) != hole.Rows || !IsDamage(err) {
		t.Errorf("%d tombstones for %d rows gave %v", len(tombstones), hole.Rows, err)
	}
}

func TestAnOutageIsNoSuspect(t *testing.T) {
	f := newFixture(t, Options{})
	slice := f.write(evenRows(testutil.Rand(t), 40, 10))
	testutil.Must(t, os.RemoveAll(f.store.Location()))
	_, _, readErr := f.read(f, partition.View{{slice}}, wholeTable, false)
	_, surveyErr := f.Survey(t.Context(), slice.Segment)
	if readErr == nil || surveyErr == nil || IsDamage(errors.Join(readErr, surveyErr)) || f.Suspects().Has(slice.Segment) {
		t.Errorf("a read gave %v, and a survey %v", readErr, surveyErr)
	}
}
