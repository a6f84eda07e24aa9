package recovery

import (
	"bytes"
	"testing"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestRecoveryKeepsTheLevelThatTheSnapshotOrTheMarkerHas(t *testing.T) {
	for name, c := range map[string]struct {
		rise func(*world)
		want metadata.Level
	}{
		"neither has risen": {func(*world) {}, metadata.Level1},
		"the snapshot has": {func(w *world) {
			w.do(metadata.Command{RaiseLevel: &metadata.RaiseLevel{To: metadata.Level2, Pledged: []metadata.NodeID{"a"}}})
			w.expect("after the rise", true)
		}, metadata.Level2},
		"the marker has": {func(w *world) { testutil.Must(w.t, objectstore.Raise(w.t.Context(), w, "f", metadata.Level2)) }, metadata.Level2},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.expect("at first", true)
			c.rise(w)
			plan, err := Inspect(t.Context(), w.Store, Options{})
			testutil.Must(t, err)
			file, err := plan.TakeOver(t.Context(), "g")
			testutil.Must(t, err)
			seed, err := Seed("SEED", file, metadata.Node{ID: "b", Name: "b"}, w.Location())
			testutil.Must(t, err)
			_, marked, err := objectstore.Marker(t.Context(), w.Store)
			testutil.Must(t, err)
			firstReleaseReadsIt := bytes.HasPrefix(file, []byte("spillway recovery snapshot, format 1\n"))
			if got := seed[0].Header.Level(); got != c.want || marked != c.want || firstReleaseReadsIt != (c.want == metadata.Level1) {
				t.Errorf("the seed has level %d and starts %.40q, and the marker has %d; want %d", got, file, marked, c.want)
			}
		})
	}
}
