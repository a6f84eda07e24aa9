package ycsb

import (
	"encoding/binary"
	"encoding/hex"
	"math"
	"math/rand/v2"
)

// Key returns the key of the nth row. Consecutive rows lie far apart, and no two share a key.
func Key(n int64) string {
	// Multiplying by an odd number is one-to-one.
	var scattered [8]byte
	binary.BigEndian.PutUint64(scattered[:], uint64(n)*0x9e3779b97f4a7c15)
	return string(hex.AppendEncode([]byte("user"), scattered[:]))
}

// Fill makes value random printable bytes.
func Fill(value []byte, random *rand.Rand) {
	const printable = '~' - ' ' + 1
	var bits uint64
	for i := range value {
		if i%8 == 0 {
			bits = random.Uint64()
		}
		value[i], bits = byte(' '+bits%printable), bits/printable
	}
}

// skew is YCSB's Zipfian constant. It is below one, which math/rand's Zipf does not allow.
const skew = 0.99

// zipf draws ranks from a Zipfian distribution, by inverting the integral of its density.
type zipf struct {
	ranks       int64
	first, span float64
}

func newZipf(ranks int64) zipf {
	// Rank r, counted from one, gets the area from r-½ to r+½.
	first := math.Pow(0.5, 1-skew)
	return zipf{ranks: ranks, first: first, span: math.Pow(float64(ranks)+0.5, 1-skew) - first}
}

// draw returns a rank counted from zero.
func (z zipf) draw(random *rand.Rand) int64 {
	x := math.Pow(z.first+random.Float64()*z.span, 1/(1-skew))
	return min(max(int64(x-0.5), 0), z.ranks-1)
}
