package world

import (
	"math"

	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
	"github.com/spillway-db/spillway/sim/internal/workload"
)

// These follow the daemon's encodings, and hold for every policy.
const (
	// A cell's key is the row's with ids, terminators and a timestamp around it.
	rowPrefixBytes  = 6
	cellSuffixBytes = 15
	// The log frames each row and each change, and holds the row's key once.
	logRowBytes    = 3
	logChangeBytes = 4
	// journalCellBytes is the skiplist's node and the version.
	journalCellBytes = 45
)

// price is the bytes that a written row and a deleted row take up in one place.
type price struct{ write, delete float64 }

func (p price) of(counts workload.Counts) float64 {
	return p.write*counts.Writes + p.delete*counts.Deletes
}

type sizes struct {
	client, log, journal, cells, stored price
	cellsPerRow                         float64
}

func sizesOf(row scenario.Row) sizes {
	size, key, cells := float64(row.Size), float64(row.Key), float64(row.Cells)
	raw := price{size - key + cells*(key+rowPrefixBytes+cellSuffixBytes), key + rowPrefixBytes}
	return sizes{
		client:  price{size, key},
		log:     price{size + logRowBytes + cells*(cellSuffixBytes+logChangeBytes), key + logRowBytes + logChangeBytes},
		cells:   raw,
		journal: price{raw.write + cells*journalCellBytes, raw.delete + journalCellBytes},
		stored:  price{row.Stored(), scenario.StoredTombstone},

		cellsPerRow: cells,
	}
}

func (s sizes) stats(values, tombstones float64, each price) partition.Stats {
	return partition.Stats{
		Bytes: int64(math.Ceil(values*each.write + tombstones*each.delete)), Rows: int64(math.Round(values + tombstones)),
		Values: int64(math.Round(values * s.cellsPerRow)), Tombstones: int64(math.Round(tombstones)),
	}
}

func (s sizes) storedStats(content rows.Content) partition.Stats {
	values, tombstones := content.Count()
	return s.stats(values, tombstones, s.stored)
}
