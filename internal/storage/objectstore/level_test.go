package objectstore

import (
	"bytes"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestMarkerFollowsItsOwnFederationsLevelUpward(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		ctx, store := t.Context(), at("store")
		testutil.Must(t, Claim(ctx, store, "f"))
		expectError(t, Raise(ctx, store, "other", metadata.Level2), ErrWrongStore)
		for _, step := range [][2]metadata.Level{{1, 1}, {2, 2}, {2, 2}, {1, 2}} {
			testutil.Must(t, Raise(ctx, store, "f", step[0]))
			marker, err := Get(ctx, store, markerName, maxNoteSize)
			if err != nil || !bytes.Equal(marker, encodeNote(int(step[1]), "f")) {
				t.Fatalf("raised to %d, the marker is %q: %v", step[0], marker, err)
			}
			testutil.Must(t, Verify(ctx, store, "f"))
		}
		expectUnfinished(t, store, 0)

		// One flipped bit must not pass for a later release's work.
		testutil.Must(t, store.Replace(ctx, markerName, bytes.Replace(encodeNote(2, "f"), []byte("format 2"), []byte("format 3"), 1)))
		expectError(t, Verify(ctx, store, "f"), ErrDamagedNote)
	})
}
