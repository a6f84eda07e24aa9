package overflow

import (
	"strings"

	"github.com/spillway-db/spillway/partition"
)

func layerBytes(layer partition.Layer) (bytes int64) {
	for i := range layer {
		bytes += layer[i].Stats.Bytes
	}
	return bytes
}

func sliceCount(view partition.View) (count int) {
	for _, layer := range view {
		count += len(layer)
	}
	return count
}

// extent returns the rows from a layer's first slice to its last.
func extent(layer partition.Layer) partition.Range {
	rows := layer[0].Range
	rows.End = layer[len(layer)-1].Range.End
	return rows
}

// hull returns the least range that covers both.
func hull(a, b partition.Range) partition.Range {
	a.Start = min(a.Start, b.Start)
	if a.End != "" && (b.End == "" || b.End > a.End) {
		a.End = b.End
	}
	return a
}

// covered estimates the share of rows that lies under cover, taking keys to be spread evenly. It is
// exact at none and at all, which is what tells ascending keys from scattered ones.
func covered(rows, cover partition.Range) float64 {
	if cover.Covers(rows) {
		return 1
	}
	shared, overlaps := rows.Intersect(cover)
	switch {
	case !overlaps:
		return 0
	case rows.End == "":
		return 1
	}
	common := 0
	for common < min(len(rows.Start), len(rows.End)) && rows.Start[common] == rows.End[common] {
		common++
	}
	// Keys are often text, so digits are read in the narrowest alphabet that holds these four.
	keys := [...]string{rows.Start, rows.End, shared.Start, shared.End}
	low, high := byte(0xff), byte(0)
	for i, key := range keys {
		// A zero at the end only says that the row before it is included.
		key = strings.TrimSuffix(key[min(common, len(key)):], "\x00")
		keys[i] = key[:min(len(key), 6)]
		for _, digit := range []byte(keys[i]) {
			low, high = min(low, digit), max(high, digit)
		}
	}
	var at [len(keys)]float64
	for i, key := range keys {
		for j := len(key) - 1; j >= 0; j-- {
			at[i] = (at[i] + float64(key[j]-low)) / (float64(high-low) + 1)
		}
	}
	if at[1] <= at[0] {
		return 1
	}
	return min(1, max(0, (at[3]-at[2])/(at[1]-at[0])))
}
