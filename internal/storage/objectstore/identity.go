package objectstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/spillway-db/spillway/metadata"
)

const (
	markerName  = "FEDERATION"
	proofPrefix = "proof-"

	// A note, whether marker or proof, is three lines: a header, its text and their checksum.
	// Every note starts in format noteVersion. The marker's then follows the federation's level.
	noteHeader  = "spillway segment store, format %d\n"
	noteVersion = 1
	maxNoteSize = 4 << 10
)

// ErrWrongStore says that a store is not, or cannot be shown to be, the federation's own.
var ErrWrongStore = errors.New("wrong segment store")

// ErrDamagedNote says that the file which names a store's federation, or a proof, fails its checksum.
var ErrDamagedNote = errors.New("damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Claim marks the store as a new federation's, creating its directory if need be. Of several
// founders that race for one store, one wins. Claiming again with the same id succeeds.
func Claim(ctx context.Context, store Store, federationID string) error {
	if federationID == "" || len(federationID) > maxNoteSize/2 || strings.Contains(federationID, "\n") {
		return fmt.Errorf("%q is not a valid federation id", federationID)
	}
	if err := store.Prepare(ctx); err != nil {
		return err
	}
	// Segments are listed first: whoever wrote one wrote the marker before it.
	segments, err := store.List(ctx, SegmentPrefix)
	if err != nil {
		return err
	}
	owner, err := Owner(ctx, store)
	if errors.Is(err, ErrNotFound) {
		if len(segments) > 0 {
			return fmt.Errorf("%w: %s holds %d segments but no %s file, and a new federation would delete them; "+
				"restore that file, or give --segments an empty location",
				ErrWrongStore, store.Location(), len(segments), markerName)
		}
		if err := Put(ctx, store, markerName, encodeNote(noteVersion, federationID)); err != nil && !errors.Is(err, ErrExists) {
			return err
		}
		owner, err = Owner(ctx, store)
	}
	if err == nil && owner != federationID {
		return fmt.Errorf("%w: %s belongs to federation %s; add this node to that federation with --join, "+
			"rebuild it with 'spillway recover' if its nodes are lost, or give --segments an empty location to found a new one", ErrWrongStore, store.Location(), owner)
	}
	return err
}

// Release takes the store away from its federation, whose nodes can then no longer Verify it.
func Release(ctx context.Context, store Store) error { return store.Delete(ctx, markerName) }

// Inherit gives a released store, with its segments, to a federation that was recovered from it.
func Inherit(ctx context.Context, store Store, federationID string) error {
	if err := Put(ctx, store, markerName, encodeNote(noteVersion, federationID)); err != nil && !errors.Is(err, ErrExists) {
		return err
	}
	return Verify(ctx, store, federationID)
}

// Verify checks that the store carries the federation's id.
func Verify(ctx context.Context, store Store, federationID string) error {
	const advice = "every node must reach the federation's own store there, as a shared mount or a bucket"
	owner, err := Owner(ctx, store)
	switch {
	case errors.Is(err, ErrNotFound):
		return fmt.Errorf("%w: %s has no %s file; %s", ErrWrongStore, store.Location(), markerName, advice)
	case errors.Is(err, ErrUnavailable):
		return fmt.Errorf("cannot see %s: %w; %s", store.Location(), err, advice)
	case err == nil && owner != federationID:
		return fmt.Errorf("%w: %s belongs to federation %s, not %s; %s",
			ErrWrongStore, store.Location(), owner, federationID, advice)
	}
	return err
}

// Owner returns the id of the federation that claimed the store, or ErrNotFound.
func Owner(ctx context.Context, store Store) (string, error) { return readNote(ctx, store, markerName) }

// Marker returns the store's Owner, and the level below which releases refuse the store.
func Marker(ctx context.Context, store Store) (owner string, level metadata.Level, err error) {
	owner, format, err := readNoteAndFormat(ctx, store, markerName)
	return owner, metadata.Level(format), err
}

// Raise marks the federation's store so that releases below level refuse it. It never lowers the mark.
func Raise(ctx context.Context, store Store, federationID string, level metadata.Level) error {
	owner, marked, err := Marker(ctx, store)
	switch {
	case err != nil:
		return err
	case owner != federationID:
		return fmt.Errorf("%w: %s belongs to federation %s, not %s", ErrWrongStore, store.Location(), owner, federationID)
	case marked >= level:
		return nil
	}
	return store.Replace(ctx, markerName, encodeNote(int(level), federationID))
}

// WriteProof leaves a fresh token in the store. A member that finds it with CheckProof knows that
// the writer shares its store, and does not merely hold a copy.
func WriteProof(ctx context.Context, store Store) (string, error) {
	token := rand.Text()
	if err := Put(ctx, store, proofPrefix+token, encodeNote(noteVersion, token)); err != nil {
		return "", err
	}
	return token, nil
}

// CheckProof fails with ErrWrongStore unless WriteProof left token in this store.
func CheckProof(ctx context.Context, store Store, token string) error {
	text, err := readNote(ctx, store, proofPrefix+token)
	if errors.Is(err, ErrNotFound) || (err == nil && text != token) {
		return fmt.Errorf("%w: what the joining node wrote to its %s does not appear in the federation's; "+
			"nodes must share one store, as a shared mount or a bucket, and not hold copies of it",
			ErrWrongStore, store.Location())
	}
	return err
}

// RemoveProof removes what WriteProof left.
func RemoveProof(ctx context.Context, store Store, token string) error {
	return store.Delete(ctx, proofPrefix+token)
}

func encodeNote(version int, text string) []byte {
	note := fmt.Appendf(nil, noteHeader+"%s\n", version, text)
	return fmt.Appendf(note, "crc32c %08x\n", crc32.Checksum(note, castagnoli))
}

func readNote(ctx context.Context, store Store, name string) (string, error) {
	text, _, err := readNoteAndFormat(ctx, store, name)
	return text, err
}

func readNoteAndFormat(ctx context.Context, store Store, name string) (text string, version int, err error) {
	note, err := Get(ctx, store, name, maxNoteSize)
	if err != nil {
		return "", 0, err
	}
	damaged := fmt.Errorf("%s in %s is %w", name, store.Location(), ErrDamagedNote)
	lines := strings.SplitN(string(note), "\n", 3)
	for known := noteVersion; known <= int(metadata.NewestLevel) && len(lines) == 3; known++ {
		switch intact := encodeNote(known, lines[1]); {
		case bytes.Equal(note, intact):
			return lines[1], known, nil
		case strings.SplitN(string(intact), "\n", 3)[2] == lines[2]:
			// It has the checksum of this format, so a number in its header that is higher is damage.
			return "", 0, damaged
		}
	}
	if _, err := fmt.Sscanf(string(note), noteHeader, &version); err == nil && version > int(metadata.NewestLevel) {
		return "", 0, fmt.Errorf("%s in %s has store format %d, and this release reads only up to format %d; upgrade spillway",
			name, store.Location(), version, metadata.NewestLevel)
	}
	return "", 0, damaged
}
