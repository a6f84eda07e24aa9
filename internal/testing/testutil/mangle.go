package testutil

import (
	"slices"
	"testing"
)

// AddMangled seeds a fuzz target with samples and with damaged copies of them, so that a plain run of
// the tests is a quick property test too.
func AddMangled(f *testing.F, samples ...[]byte) {
	f.Helper()
	random := Rand(f)
	for _, sample := range samples {
		f.Add(sample)
		for range 100 {
			mangled, at := slices.Clone(sample), random.IntN(len(sample))
			switch random.IntN(4) {
			case 0:
				mangled = mangled[:at]
			case 1:
				mangled[at] ^= 1 << random.IntN(8)
			case 2:
				mangled[at] = byte(random.Uint32())
			default:
				mangled = slices.Insert(mangled, at, sample[random.IntN(len(sample)):]...)
			}
			f.Add(mangled)
		}
	}
}
