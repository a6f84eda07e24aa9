package scenario

import (
	"reflect"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func FuzzScenarioFile(f *testing.F) {
	var samples [][]byte
	for _, name := range Builtins() {
		text, err := Builtin(name)
		testutil.Must(f, err)
		samples = append(samples, text)
	}
	testutil.AddMangled(f, samples...)
	f.Fuzz(func(t *testing.T, text []byte) {
		parsed, err := Parse(text)
		again, errAgain := Parse(text)
		if (err == nil) != (errAgain == nil) || (err == nil && !reflect.DeepEqual(parsed, again)) {
			t.Fatalf("one file was read as %+v (%v) and as %+v (%v)", parsed, err, again, errAgain)
		}
	})
}
