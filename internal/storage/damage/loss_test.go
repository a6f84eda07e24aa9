package damage

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

const testTable cell.TableID = 7

type fixture struct {
	*segment.Library
	t      *testing.T
	random *rand.Rand
	dir    string
	lastID partition.SegmentID
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, random: testutil.Rand(t), dir: t.TempDir()}
	store, err := objectstore.Open(t.Context(), f.dir, objectstore.Options{})
	testutil.Must(t, err)
	f.Library = segment.NewLibrary(store, segment.Options{})
	t.Cleanup(func() { testutil.Must(t, errors.Join(f.Close(), store.Close())) })
	return f
}

// row has a cell of each size, or is a tombstone if there are none.
type row struct {
	key   string
	sizes []int
}

// label starts the value of a row's nth cell. The rest does not compress.
func label(key string, nth int) string { return fmt.Sprintf("<%s/%03d>", key, nth) }

func (f *fixture) layer(rows ...row) partition.Layer {
	f.lastID++
	writer := f.Create(f.t.Context(), f.lastID)
	var entry cell.Entry
	add := func(key, value []byte) {
		testutil.Must(f.t, entry.Parse(key, value))
		testutil.Must(f.t, writer.Add(&entry))
	}
	for _, r := range rows {
		if len(r.sizes) == 0 {
			add(cell.AppendRow(nil, testTable, r.key), nil)
		}
		for nth, size := range r.sizes {
			value := []byte(label(r.key, nth))
			for range size {
				value = append(value, byte(f.random.Uint32()))
			}
			add(cell.AppendTimestamp(cell.AppendColumn(cell.AppendRow(nil, testTable, r.key), 1, fmt.Appendf(nil, "q%03d", nth)), 1), value)
		}
	}
	writer.Cut()
	layers, _, err := writer.Finish()
	testutil.Must(f.t, err)
	return layers[0]
}

// spoil flips a bit of a cell, and returns what puts it back in the same file.
func (f *fixture) spoil(layer partition.Layer, key string, nth int) (restore func()) {
	path := filepath.Join(f.dir, segment.Name(layer[0].Segment))
	good, err := os.ReadFile(path)
	testutil.Must(f.t, err)
	bad := slices.Clone(good)
	bad[bytes.Index(bad, []byte(label(key, nth)))+100] ^= 1
	testutil.Must(f.t, os.WriteFile(path, bad, 0o600))
	return func() { testutil.Must(f.t, os.WriteFile(path, good, 0o600)) }
}

func (f *fixture) survey(view partition.View) *segment.Surveys {
	surveys, err := f.SurveyView(f.t.Context(), view)
	testutil.Must(f.t, err)
	f.t.Cleanup(func() { testutil.Must(f.t, surveys.Close()) })
	return surveys
}

func (f *fixture) onlyLoss(surveys *segment.Surveys, view partition.View) Loss {
	f.t.Helper()
	losses := Losses(f.t.Context(), surveys, view)
	if len(losses) != 1 {
		f.t.Fatalf("there are %d losses", len(losses))
	}
	return losses[0]
}

func TestOnlyADeleteMakesAHoleHarmless(t *testing.T) {
	small := []int{200}
	for name, test := range map[string]struct {
		sizes   []int
		damaged int
	}{
		"a row's only block":              {small, 0},
		"a large value after a small one": {[]int{200, 20_000}, 1},
		"the middle of a wide row":        {slices.Repeat([]int{500}, 100), 50},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			damaged := f.layer(row{"m", test.sizes})
			restore := f.spoil(damaged, "m", test.damaged)
			alone, written, deleted := partition.View{damaged}, partition.View{f.layer(row{"m", small}), damaged}, partition.View{f.layer(row{key: "m"}), damaged}
			surveys := f.survey(alone)
			if f.onlyLoss(surveys, alone).Harmless || f.onlyLoss(surveys, written).Harmless {
				t.Error("a live row would be dropped")
			}
			if !f.onlyLoss(surveys, deleted).Harmless {
				t.Error("a deleted row counts as lost")
			}
			if restore(); f.onlyLoss(surveys, alone).Harmless {
				t.Error("a row would be dropped because it was restored after the survey")
			}
		})
	}
}

// The last block of a page may be followed by a large value, whose row is then in the hole but not in the filter.
func TestARowAtTheEndOfAHoleShowsNoOlderValue(t *testing.T) {
	f := newFixture(t)
	var rows, older []row
	for i := range 258 {
		// Large values and small ones alternate, so each has a block, and the second page starts with a large one.
		key := fmt.Sprintf("r%03d", i)
		rows, older = append(rows, row{key, []int{5000 - i%2*4800}}), append(older, row{key, []int{1}})
	}
	view := partition.View{f.layer(rows...), f.layer(older...)}
	f.spoil(view[0], "r255", 0)
	surveys := f.survey(view)
	loss := f.onlyLoss(surveys, view)
	kept, counts, err := GiveUp(t.Context(), surveys, view, []Loss{loss}, false)
	testutil.Must(t, err)
	var shown []string
	testutil.Must(t, eachRow(t.Context(), surveys, kept, loss.Range, func(key string) { shown = append(shown, key) }))
	if len(shown) > 0 || counts[0] != 2 {
		t.Errorf("%v: older values of %s show, and %d rows are said to have some", loss.Range, strings.Join(shown, " "), counts[0])
	}
}

func TestAFalsePositiveDoesNotStandInForAPartlyReadableRow(t *testing.T) {
	f := newFixture(t)
	rows := []row{{"m", slices.Repeat([]int{500}, 20)}, {"n", []int{200}}}
	for i := range 400 {
		rows = append(rows, row{fmt.Sprintf("z%03d", i), []int{200}})
	}
	damaged := f.layer(rows...)
	f.spoil(damaged, "n", 0)
	surveys := f.survey(partition.View{damaged})
	hole := f.onlyLoss(surveys, partition.View{damaged})
	absent := "m-"
	for i := 0; !hole.MayHold(absent); i++ {
		absent = fmt.Sprint("m-", i)
	}
	tombstones := []row{{key: absent}}
	for _, r := range rows[1:] {
		if hole.Range.Contains(r.key) {
			tombstones = append(tombstones, row{key: r.key})
		}
	}
	if int64(len(tombstones)) != hole.Rows || f.onlyLoss(surveys, partition.View{f.layer(tombstones...), damaged}).Harmless {
		t.Errorf("%d tombstones, none of them for m, make the %d rows of %v harmless", len(tombstones), hole.Rows, hole.Range)
	}
}

func TestAReversedReadThatSkipsTheFirstRowOfAHoleMissesNothing(t *testing.T) {
	f := newFixture(t)
	// The index bounds the second block with "m".
	damaged := f.layer(row{"a", []int{3000, 3000}}, row{"mm", []int{200}})
	f.spoil(damaged, "mm", 0)
	view, rows := partition.View{f.layer(row{key: "m"}), damaged}, partition.Range{Table: testTable}
	cursor := partition.NewCursor(view.Sources(t.Context(), f, rows), rows, true)
	cursor.SeekRow("m")
	last := ""
	for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
		last = string(entry.Row)
		cursor.SkipRow()
	}
	if err := errors.Join(cursor.Err(), cursor.Close()); last != "a" && !segment.IsDamage(err) {
		t.Errorf("the read ended at %q with %v", last, err)
	}
}
