package metaindex

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// founding returns the first entry of a log, and a snapshot taken after it.
func founding(t testing.TB) (first, snapshot []byte) {
	change, result, err := metadata.NewState().Decide(metadata.Command{Found: &metadata.Found{
		Federation: metadata.Federation{ID: "f", Replicas: 1}, Founder: metadata.Node{ID: "n", Name: "n"},
	}}, time.Unix(1, 0))
	testutil.Must(t, err)
	first, m := entry{Receipt: receipt{"request", result}, Change: change}.encode(), newMachine()
	_, err = m.Apply(1, 1, first)
	testutil.Must(t, err)
	return first, snapshotOf(t, m)
}

func snapshotOf(t testing.TB, m *machine) []byte {
	var stored bytes.Buffer
	testutil.Must(t, m.Snapshot()(t.Context(), &stored))
	return stored.Bytes()
}

func FuzzEntriesAndSnapshots(f *testing.F) {
	first, snapshot := founding(f)
	testutil.AddMangled(f, first, snapshot)
	// A change that puts a null node.
	f.Add([]byte("\x01\xa1\x02\xa2\x01\xa1\x01\x01\x02\xa1\x02\x81\xf6"))
	f.Fuzz(func(t *testing.T, data []byte) {
		m := newMachine()
		empty := snapshotOf(t, m)
		_, applyErr := m.Apply(1, 1, data)
		restoreErr := m.Restore(bytes.NewReader(data))
		if stored := snapshotOf(t, m); applyErr != nil && restoreErr != nil && !bytes.Equal(stored, empty) {
			t.Fatal("what was refused changed the state")
		} else {
			testutil.Must(t, newMachine().Restore(bytes.NewReader(stored)))
		}
	})
}

func TestNewerFormatsAreRefusedByName(t *testing.T) {
	first, snapshot := founding(t)
	first[0], snapshot[0] = 9, 9
	_, applyErr := newMachine().Apply(1, 1, first)
	for _, err := range []error{applyErr, newMachine().Restore(bytes.NewReader(snapshot))} {
		if err == nil || !strings.Contains(err.Error(), "has format 9") {
			t.Errorf("got %v", err)
		}
	}
}
