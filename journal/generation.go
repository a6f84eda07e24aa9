package journal

import (
	"bytes"
	"encoding/binary"
	"iter"

	"github.com/dgraph-io/badger/v4/skl"
	"github.com/dgraph-io/badger/v4/y"
)

// version orders a journal's changes: by log index, then by position in the entry.
type version uint64

const (
	positionBits = 20
	// maxEntryChanges is how many changes one log entry can number.
	maxEntryChanges = 1 << positionBits
	versionSize     = 8

	// changeOverhead is about what a change takes in a skiplist beyond its key and value.
	changeOverhead = 45
	// maxOverhead is the most that it can take: a full node, alignment, the version and a value header.
	maxOverhead = skl.MaxNodeSize + 8 + versionSize + 2 + binary.MaxVarintLen64

	// maxKeySize is what a skiplist node can address.
	maxKeySize = 1<<16 - 1 - versionSize

	minSlabBytes = 256 << 10
	maxSlabBytes = 1 << 30
)

func firstVersion(index uint64) version { return version(index << positionBits) }
func lastVersion(index uint64) version  { return firstVersion(index+1) - 1 }

// appendVersion makes a skiplist key, under which newer versions sort first.
func appendVersion(key []byte, v version) []byte {
	return binary.BigEndian.AppendUint64(key, ^uint64(v))
}

// change is one version of one key.
type change struct {
	key, value []byte
	version    version
	// millis is when it was first written. Carrying it forward keeps that.
	millis int64
}

func changeAt(at *skl.Iterator) change {
	key, stored := at.Key(), at.Value()
	return change{key: y.ParseKey(key), value: stored.Value, version: version(y.ParseTs(key)), millis: int64(stored.ExpiresAt)}
}

// generation is the changes logged between two seals, with those carried into it. Copies share the
// skiplists, which only grow and which readers filter by version, so a copy is a stable view.
type generation struct {
	number uint64
	// slabs holds one skiplist, or more if that filled up: a skiplist's arena cannot grow.
	slabs []*skl.Skiplist
	// room is the size of the last slab, or of the first to come.
	room  int64
	bytes int64
	// The earliest change, by the clock and by the log. Both are unset while bytes is zero.
	oldestMillis int64
	lowest       version

	// through is the index of the seal, and released reports the end. Both are unset while live.
	through  uint64
	released *releaseNotice
}

// releaseNotice tells a snapshot in progress which part of a generation outlived it.
type releaseNotice struct {
	done    chan struct{}
	carried []Floor
}

// slabBytes leaves a quarter to spare, for the writes in flight when the seal is proposed.
func slabBytes(expected int64) int64 {
	return min(max(expected+expected/4, minSlabBytes), maxSlabBytes)
}

// put inserts c, using scratch and returning it. Only the goroutine that applies the log calls it.
func (g *generation) put(c change, fullBytes int64, scratch []byte) []byte {
	needed := int64(len(c.key) + len(c.value) + maxOverhead)
	if last := len(g.slabs) - 1; last < 0 || g.slabs[last].MemSize()+needed > g.room {
		// A quiet journal stays small, and a busy one reaches its full size in two steps.
		if last >= 0 {
			g.room = min(16*g.room, slabBytes(fullBytes-g.bytes))
		}
		g.room = max(g.room, minSlabBytes, needed+2*int64(maxOverhead))
		g.slabs = append(g.slabs, skl.NewSkiplist(g.room))
	}
	scratch = appendVersion(append(scratch[:0], c.key...), c.version)
	g.slabs[len(g.slabs)-1].Put(scratch, y.ValueStruct{Value: c.value, ExpiresAt: uint64(c.millis)})
	if g.bytes == 0 {
		g.oldestMillis, g.lowest = c.millis, c.version
	}
	g.oldestMillis, g.lowest = min(g.oldestMillis, c.millis), min(g.lowest, c.version)
	g.bytes += int64(len(c.key) + len(c.value) + changeOverhead)
	return scratch
}

// changes yields every version in the floors' ranges that was logged after its floor and no later
// than through. Keys ascend only within a slab.
func (g *generation) changes(floors []Floor, through uint64) iter.Seq[change] {
	return func(yield func(change) bool) {
		for _, floor := range floors {
			if floor.Index >= through {
				continue
			}
			lower, upper := floor.Range.Bounds()
			lower = appendVersion(lower, ^version(0))
			for _, slab := range g.slabs {
				// Skiplists are left to the garbage collector, so iterators need no closing.
				at := slab.NewIterator()
				for at.Seek(lower); at.Valid() && bytes.Compare(y.ParseKey(at.Key()), upper) < 0; at.Next() {
					c := changeAt(at)
					if c.version > lastVersion(floor.Index) && c.version <= lastVersion(through) && !yield(c) {
						return
					}
				}
			}
		}
	}
}
