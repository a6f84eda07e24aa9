package objectstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func expectAdvice(t *testing.T, err error, advice string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), advice) {
		t.Fatalf("got %v, want a mention of %q", err, advice)
	}
}

func TestStoreBelongsToOneFederation(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		ctx, store := t.Context(), at("a")
		expectError(t, Verify(ctx, store, "first"), ErrWrongStore)
		testutil.Must(t, errors.Join(Claim(ctx, store, "first"), Put(ctx, store, SegmentPrefix+"1", nil)))
		testutil.Must(t, errors.Join(Claim(ctx, at("a"), "first"), Verify(ctx, at("a"), "first")))

		wiped := Claim(ctx, at("a"), "second")
		expectError(t, wiped, ErrWrongStore)
		expectAdvice(t, wiped, "--join")
		expectError(t, Verify(ctx, store, "second"), ErrWrongStore)

		testutil.Must(t, store.Delete(ctx, markerName))
		unmarked := Claim(ctx, at("a"), "second")
		expectError(t, unmarked, ErrWrongStore)
		expectAdvice(t, unmarked, "1 segments")
		expectNames(t, at("a"), "", SegmentPrefix+"1")
	})
}

func TestOneOfManyFoundersWins(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		var founders sync.WaitGroup
		results := make([]error, 8)
		for i := range results {
			store := at("a")
			founders.Go(func() { results[i] = Claim(t.Context(), store, fmt.Sprint(i)) })
		}
		founders.Wait()
		winner := slices.Index(results, nil)
		testutil.Must(t, Verify(t.Context(), at("a"), fmt.Sprint(winner)))
		for _, err := range slices.Delete(results, winner, winner+1) {
			expectError(t, err, ErrWrongStore)
		}
	})
}

func TestProofTellsAStoreFromItsCopy(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		ctx, member, joiner, duplicate := t.Context(), at("a"), at("a"), at("copy")
		testutil.Must(t, errors.Join(Claim(ctx, member, "f"), Claim(ctx, duplicate, "f")))
		token, err := WriteProof(ctx, duplicate)
		testutil.Must(t, err)
		expectError(t, CheckProof(ctx, member, token), ErrWrongStore)
		expectError(t, CheckProof(ctx, member, ""), ErrWrongStore)

		token, err = WriteProof(ctx, joiner)
		testutil.Must(t, errors.Join(err, CheckProof(ctx, member, token), RemoveProof(ctx, joiner, token)))
		expectError(t, CheckProof(ctx, member, token), ErrWrongStore)
	})
}

func TestUnreadableMarkerIsRefusedUntouched(t *testing.T) {
	const written = "spillway segment store, format 1\nf\ncrc32c a9a54a55\n"
	refusal := func(marker []byte) error {
		store := open(t, t.TempDir(), 0)
		testutil.Must(t, os.WriteFile(filepath.Join(store.Location(), markerName), marker, 0o600))
		err := Claim(t.Context(), store, "f")
		if (err == nil) != (Verify(t.Context(), store, "f") == nil) {
			t.Errorf("Claim and Verify disagree about %q", marker)
		}
		expectObject(t, store, markerName, marker)
		return err
	}
	testutil.Must(t, refusal([]byte(written)))
	expectAdvice(t, refusal(encodeNote(3, "f")), "store format 3")
	for i := range len(written) {
		flipped := []byte(written)
		flipped[i] ^= 1
		expectAdvice(t, refusal(flipped), "damaged")
		expectAdvice(t, refusal([]byte(written[:i])), "damaged")
	}
}
