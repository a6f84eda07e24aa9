package journal

import (
	"bytes"
	"iter"
	"math"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/skiplist"
)

// version orders a journal's changes: by log index, then by position in the entry.
type version uint64

const (
	positionBits = 20
	// maxEntryChanges is how many changes one log entry can number.
	maxEntryChanges = 1 << positionBits

	// changeOverhead is about what a change takes in a generation beyond its key and value.
	changeOverhead = 45
)

func firstVersion(index uint64) version { return version(index << positionBits) }
func lastVersion(index uint64) version  { return firstVersion(index+1) - 1 }

// change is one version of one key.
type change struct {
	key, value []byte
	version    version
	// millis is when it was first written. Carrying it forward keeps that.
	millis int64
	// sameRow, if set, says that the change before it in the generation was to its row.
	sameRow bool
}

// generation is the changes logged between two seals, with those carried into it. Copies share the
// skiplist, which only grows and which readers filter by version, so a copy is a stable view.
type generation struct {
	number uint64
	// cells and rows are nil while bytes is zero.
	cells *skiplist.List
	rows  rowFilter
	bytes int64
	// The earliest change, by the clock and by the log. Both are unset while bytes is zero.
	oldestMillis int64
	lowest       version
	// newestMillis is the latest time that any change bears.
	newestMillis int64

	// through is the index of the seal, and released reports the end. Both are unset while live.
	through  uint64
	released *releaseNotice
}

// releaseNotice tells a snapshot in progress which part of a generation outlived it.
type releaseNotice struct {
	done    chan struct{}
	carried []Floor
}

// put inserts c. Only the goroutine that applies the log calls it.
func (g *generation) put(c change, fullBytes int64) {
	if g.bytes == 0 {
		g.cells, g.rows = skiplist.New(), newRowFilter(fullBytes)
		g.oldestMillis, g.lowest = c.millis, c.version
	}
	if !c.sameRow {
		g.rows.add(c.key[:cell.RowPrefixLen(c.key)])
	}
	g.cells.Put(skiplist.Entry{Key: c.key, Value: c.value, Version: uint64(c.version), Stamp: c.millis})
	g.oldestMillis, g.lowest = min(g.oldestMillis, c.millis), min(g.lowest, c.version)
	g.newestMillis = max(g.newestMillis, c.millis)
	g.bytes += int64(len(c.key) + len(c.value) + changeOverhead)
}

// changes yields every version in the floors' ranges that was logged after its floor and no later
// than through.
func (g *generation) changes(floors []Floor, through uint64) iter.Seq[change] {
	return g.walk((*skiplist.List).Iterator, floors, through)
}

func (g *generation) walk(start func(*skiplist.List) skiplist.Iterator, floors []Floor, through uint64) iter.Seq[change] {
	return func(yield func(change) bool) {
		for _, floor := range floors {
			if g.bytes == 0 || floor.Index >= through {
				continue
			}
			lower, upper := floor.Range.Bounds()
			at := start(g.cells)
			for found := at.Seek(lower, math.MaxUint64); found && bytes.Compare(at.Key(), upper) < 0; found = at.Next() {
				c := change{key: at.Key(), value: at.Value(), version: version(at.Version()), millis: at.Stamp()}
				if c.version > lastVersion(floor.Index) && c.version <= lastVersion(through) && !yield(c) {
					return
				}
			}
		}
	}
}
