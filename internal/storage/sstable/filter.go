package sstable

import "github.com/cespare/xxhash/v2"

// filter is a bloom filter of rows, wrong about one absent row in a hundred. All the bits of a row lie
// in one line, so a test waits for memory once.
type filter []byte

const (
	filterBitsPerRow = 10
	filterLineBytes  = 64
	filterProbes     = 6
)

func hashRow(row []byte) uint64 { return xxhash.Sum64(row) }

func newFilter(hashes []uint64) filter {
	f := make(filter, (len(hashes)*filterBitsPerRow/8/filterLineBytes+1)*filterLineBytes)
	for _, hash := range hashes {
		f.add(hash)
	}
	return f
}

func (f filter) add(hash uint64) {
	line, probes := f.locate(hash)
	for range filterProbes {
		line[probes/8%filterLineBytes] |= 1 << (probes % 8)
		probes /= 8 * filterLineBytes
	}
}

func (f filter) mayHold(hash uint64) bool {
	line, probes := f.locate(hash)
	for range filterProbes {
		if line[probes/8%filterLineBytes]&(1<<(probes%8)) == 0 {
			return false
		}
		probes /= 8 * filterLineBytes
	}
	return true
}

// locate takes the line from a hash's top bits. The probes use nine each, from the bottom.
func (f filter) locate(hash uint64) (line *[filterLineBytes]byte, probes uint64) {
	at := (hash >> 32) * uint64(len(f)/filterLineBytes) >> 32
	return (*[filterLineBytes]byte)(f[at*filterLineBytes:]), hash
}
