package journal

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
)

// bytesPerFilterWord gives a generation of the smallest rows eight bits for each.
const bytesPerFilterWord = 512

var filterSeed = maphash.MakeSeed()

// rowFilter is a bloom filter of a generation's row prefixes. It spares most point reads a search of
// the skiplist, at the cost of one word: all of a row's bits lie in the same.
type rowFilter []atomic.Uint64

func newRowFilter(fullBytes int64) rowFilter { return make(rowFilter, 1+fullBytes/bytesPerFilterWord) }

func (f rowFilter) locate(row []byte) (word *atomic.Uint64, mask uint64) {
	hash := maphash.Bytes(filterSeed, row)
	at, _ := bits.Mul64(hash, uint64(len(f)))
	return &f[at], 1<<(hash&63) | 1<<(hash>>6&63) | 1<<(hash>>12&63) | 1<<(hash>>18&63)
}

func (f rowFilter) add(row []byte) {
	if word, mask := f.locate(row); word.Load()&mask != mask {
		word.Or(mask)
	}
}

func (f rowFilter) mayHold(row []byte) bool {
	word, mask := f.locate(row)
	return word.Load()&mask == mask
}
