package skiplist

import (
	"encoding/binary"
	"math"
)

// Iterator is a position in a list. It sees every entry that was put before its seek, and may see later
// ones. What it returns is the list's own memory, which never changes.
type Iterator struct {
	list  *List
	level int
	at    ref
	node  node
}

// Iterator returns an iterator that is on no entry.
func (l *List) Iterator() Iterator { return Iterator{list: l} }

const (
	sampleLevel = 3
	// SampleEvery is how many entries each one of a Sample stands for.
	SampleEvery = 1 << (2 * sampleLevel)
)

// Sample returns an iterator that sees only a random sample of the entries.
func (l *List) Sample() Iterator { return Iterator{list: l, level: sampleLevel} }

// Seek goes to the first entry at or after a version of a key, and reports whether there is one.
func (it *Iterator) Seek(key []byte, version uint64) bool {
	var path [maxHeight]ref
	return it.land(it.list.descend(head, maxHeight, it.level, key, version, &path))
}

// SeekBefore goes to the last entry whose key is less than key, and reports whether there is one.
func (it *Iterator) SeekBefore(key []byte) bool {
	var path [maxHeight]ref
	it.list.descend(head, maxHeight, it.level, key, math.MaxUint64, &path)
	return path[it.level] != head && it.land(path[it.level])
}

// Next goes on from an entry, and reports whether another follows it.
func (it *Iterator) Next() bool { return it.land(it.list.next(it.at, it.level)) }

func (it *Iterator) land(at ref) bool {
	if at != 0 {
		it.at, it.node = at, it.list.node(at)
	}
	return at != 0
}

// Key returns the entry's key.
func (it *Iterator) Key() []byte { return it.node.key() }

// Value returns the entry's value.
func (it *Iterator) Value() []byte { return it.node.value() }

// Version returns the entry's version.
func (it *Iterator) Version() uint64 { return it.node.version() }

// Stamp returns the entry's stamp.
func (it *Iterator) Stamp() int64 { return int64(binary.LittleEndian.Uint64(it.node[8:])) }
