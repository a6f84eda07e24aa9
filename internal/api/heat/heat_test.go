package heat

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// epoch begins a step of every tier.
const epoch = 360 * 5_000_000

func rows(start, end string) partition.Range {
	return partition.Range{Table: 1, Start: start, End: end}
}

// nth returns one of the ranges that cut a table into count.
func nth(i, count int) partition.Range {
	r := rows(fmt.Sprintf("%05d", i), fmt.Sprintf("%05d", i+1))
	if i == 0 {
		r.Start = ""
	}
	if i == count-1 {
		r.End = ""
	}
	return r
}

func loadOf(patches []patch) (total float64) {
	for _, p := range patches {
		total += float64(p.load())
	}
	return total
}

func near(got, want float64) bool { return math.Abs(got-want) <= 1e-3*want }

func TestEveryTierHoldsTheMeanOfItsSteps(t *testing.T) {
	var h history
	random, rates := testutil.Rand(t), make([]float32, 1000)
	h.add(epoch-1, nil)
	for i := range rates {
		rates[i] = 1 + 100*random.Float32()
		h.add(epoch+int64(i), []patch{{rows: rows("", ""), reads: rates[i]}})
	}
	for level, tier := range tiers {
		frames := h.frames(level)
		if want := min(tier.slots, (int64(len(rates))+tier.step-1)/tier.step); int64(len(frames)) != want {
			t.Errorf("there are %d frames of %d s, want %d", len(frames), tier.step, want)
		}
		for _, f := range frames {
			first := f.slot*tier.step - epoch
			covered, mean := rates[first:min(first+tier.step, int64(len(rates)))], 0.0
			for _, rate := range covered {
				mean += float64(rate) / float64(len(covered))
			}
			if got := loadOf(f.patches); !near(got, mean) {
				t.Errorf("the %d s from second %d have a load of %v, want %v", tier.step, first, got, mean)
			}
		}
	}
}

func TestHistoryBridgesAPauseAndForgetsAfterADay(t *testing.T) {
	var h history
	h.add(epoch, nil)
	h.add(epoch+3, []patch{{rows: rows("", ""), writes: 1}})
	h.add(epoch-100, []patch{{rows: rows("", ""), writes: 5}})
	if frames := h.frames(0); len(frames) != 3 || frames[2].slot != epoch+3 || loadOf(frames[2].patches) != 1 {
		t.Errorf("after a pause, and a clock that was set back, the frames are %v", frames)
	}
	h.add(epoch+25*3600, nil)
	for level := range tiers {
		if frames := h.frames(level); len(frames) > 0 {
			t.Errorf("tier %d still has %v", level, frames)
		}
	}
}

func TestCoalescingKeepsTheLoadAndTheHotRange(t *testing.T) {
	const count = 10_000
	random, patches := testutil.Rand(t), make([]patch, count)
	for i, at := range random.Perm(count) {
		patches[at] = patch{rows: nth(i, count), reads: random.Float32()}
	}
	patches[0].writes = 500
	hot, total := patches[0], loadOf(patches)
	if kept := coalesce(patches); cap(kept) > 2*maxPatches || !near(loadOf(kept), total) || !slices.Contains(kept, hot) {
		t.Errorf("%d patches have %v of the load of %v, and should include %v", cap(kept), loadOf(kept), total, hot)
	}

	for i := range patches {
		patches[i] = patch{rows: partition.Range{Table: cell.TableID(i)}, reads: float32(i)}
	}
	if kept := coalesce(patches); len(kept) != maxPatches || kept[0].reads != count-1 {
		t.Errorf("of as many tables, %d patches are kept, the first being %v", len(kept), kept[0])
	}
}

func draw(t *testing.T, tenures []tenure, view partition.Range, columns int, frames ...frame) Map {
	c := newCanvas(tenures, view, period{step: 1, first: epoch, columns: columns})
	testutil.Must(t, c.paint(encodeFrames(frames, 1)))
	return c.finish(metadata.NewState())
}

func TestMapShowsASplitAMoveAndAJoin(t *testing.T) {
	drawn := draw(t, []tenure{
		{rows: rows("", "gone"), owner: "a", until: epoch - 5},
		{rows: rows("", ""), owner: "a", until: epoch + 1},
		{rows: rows("", "m"), owner: "a", from: epoch + 1, until: epoch + 3},
		{rows: rows("m", ""), owner: "a", from: epoch + 1, until: epoch + 2},
		{rows: rows("m", ""), owner: "b", from: epoch + 2, until: epoch + 3},
		{rows: rows("", ""), owner: "b", from: epoch + 3, until: ongoing},
	}, rows("", ""), 4,
		frame{epoch - 1, []patch{{rows("", ""), 99, 0}}},
		frame{epoch, []patch{{rows("", ""), 10, 0}, {partition.Range{Table: 2}, 99, 99}}},
		frame{epoch + 2, []patch{{rows("m", ""), 0, 7}}},
	)
	want := Map{Start: time.Unix(epoch, 0).UTC(), StepSeconds: 1, Columns: 4, Bands: []Band{
		{End: "m", Owners: map[string]int{"b": 1}, Reads: []float32{5, 0, 0, 0}, Stays: []Stay{{0, 3, "a", true}, {3, 4, "b", true}}},
		{
			Start: "m", Owners: map[string]int{"b": 1}, Reads: []float32{5, 0, 0, 0}, Writes: []float32{0, 0, 7, 0},
			Stays: []Stay{{0, 1, "a", false}, {1, 2, "a", true}, {2, 3, "b", true}, {3, 4, "b", false}},
		},
	}}
	if !reflect.DeepEqual(drawn, want) {
		t.Errorf("got  %+v\nwant %+v", drawn, want)
	}
}

func TestMapGroupsManyPartitionsAndZoomsToOne(t *testing.T) {
	const count = 10_000
	tenures := make([]tenure, count)
	for i := range tenures {
		tenures[i] = tenure{rows: nth(i, count), owner: metadata.NodeID(rune('a' + i%2)), until: ongoing}
	}
	load := frame{epoch, []patch{{rows("", ""), count, 0}, {nth(7777, count), 0, 500}}}

	whole := draw(t, tenures, rows("", ""), 1, load).Bands
	want := Band{Start: "07750", End: "07800", Owners: map[string]int{"a": 25, "b": 25}, Reads: []float32{50}, Writes: []float32{500}, Stays: []Stay{{0, 1, "", true}}}
	if len(whole) != maxBands || !reflect.DeepEqual(whole[7777/50], want) {
		t.Errorf("of %d bands, the hot one is %+v", len(whole), whole[7777/50])
	}
	// The load of a range that reaches beyond the view counts only for its part.
	zoomed := draw(t, tenures, rows("07776x", "07779"), 1, load).Bands
	want = Band{Start: "07777", End: "07778", Owners: map[string]int{"b": 1}, Reads: []float32{1}, Writes: []float32{500}, Stays: []Stay{{0, 1, "b", true}}}
	if len(zoomed) != 3 || !reflect.DeepEqual(zoomed[1], want) {
		t.Errorf("zoomed in, the bands are %+v", zoomed)
	}
}

func TestMalformedHistoryIsRefused(t *testing.T) {
	for _, f := range []*wire.HeatFrame{
		{}, {Starts: []uint32{0}}, {Starts: []uint32{0}, Ends: []uint32{1}, Reads: []float32{1}, Writes: []float32{1}},
	} {
		if newCanvas(nil, rows("", ""), period{step: 1, columns: 1}).paint(&wire.RecallResponse{Keys: [][]byte{nil}, Frames: []*wire.HeatFrame{f}}) == nil {
			t.Errorf("%v was painted", f)
		}
	}
}
