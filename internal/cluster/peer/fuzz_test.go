package peer

import (
	"bytes"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func FuzzHandshake(f *testing.F) {
	var sample bytes.Buffer
	testutil.Must(f, send(&sample, hello{Channel: Raft(7), Federation: "federation", From: "a", To: "b"}))
	testutil.AddMangled(f, sample.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		greeting, err := receive[hello](bytes.NewReader(data))
		var again bytes.Buffer
		if err != nil || send(&again, greeting) != nil {
			return
		}
		if echoed, err := receive[hello](&again); err != nil || echoed != greeting {
			t.Fatalf("%+v came back as %+v: %v", greeting, echoed, err)
		}
	})
}
