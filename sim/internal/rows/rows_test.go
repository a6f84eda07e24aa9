package rows

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const testRows = 60

func randomContent(random *rand.Rand) (c Content) {
	for lo := random.Int64N(10); lo < testRows; {
		hi, value := min(testRows, lo+1+random.Int64N(20)), float64(random.IntN(5))/4
		c = c.Append(Run{Span{lo, hi}, value, (1 - value) * float64(random.IntN(3)) / 2})
		lo = hi + random.Int64N(2)*random.Int64N(10)
	}
	return c
}

func TestOverAgreesWithRowByRow(t *testing.T) {
	random := testutil.Rand(t)
	for range 500 {
		newer, older := randomContent(random), randomContent(random)
		fused := newer.Over(older)
		for row := range int64(testRows) {
			one := Span{row, row + 1}
			value, tombstone := newer.Clip(one).Count()
			oldValue, oldTombstone := older.Clip(one).Count()
			clear := 1 - value - tombstone
			gotValue, gotTombstone := fused.Clip(one).Count()
			if math.Abs(gotValue-value-clear*oldValue)+math.Abs(gotTombstone-tombstone-clear*oldTombstone) > 1e-9 {
				t.Fatalf("%v over %v is %v, which is wrong at row %d", newer, older, fused, row)
			}
		}
	}
}

func TestRangesRoundTrip(t *testing.T) {
	whole := OfTable(3)
	for _, span := range []Span{whole, {whole.Lo, whole.Lo + 1}, {whole.Lo + 9, whole.Lo + 10}, {whole.Hi - 1, whole.Hi}} {
		if keys := span.Range(); OfRange(keys) != span || keys.Empty() || keys.Table != 3 {
			t.Errorf("%v has the keys %v, which are %v", span, keys, OfRange(keys))
		}
	}
}

func TestCuts(t *testing.T) {
	values := func(run Run) float64 { return run.Value }
	for _, c := range []struct {
		parts    int
		contents []Content
		want     []int64
	}{
		{4, []Content{{{Span{0, 100}, 1, 0}}}, []int64{25, 50, 75}},
		{2, []Content{{{Span{0, 100}, 1, 0}}, {{Span{0, 50}, 1, 0}}}, []int64{38}},
		{5, []Content{{{Span{7, 9}, 1, 0}}}, []int64{8}},
		{2, []Content{{{Span{7, 8}, 1, 0}}}, nil},
		{2, nil, nil},
	} {
		if got := Cuts(c.parts, values, c.contents...); !slices.Equal(got, c.want) {
			t.Errorf("%v is cut in %d at %v, want %v", c.contents, c.parts, got, c.want)
		}
	}
}
