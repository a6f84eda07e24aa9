// Package recovery lets a federation be rebuilt from its segment store alone.
//
// A Keeper, beside the leader of the metadata index, copies the index to the store and holds back the
// segments that the copy needs. Inspect finds the newest copy, and TakeOver gives the store to a new
// federation, whose index starts from a Seed.
package recovery

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/recordfile"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
)

const (
	snapshotPrefix = "recovery/"
	// copies keeps one damaged file from costing the whole store.
	copies           = 2
	maxSnapshotBytes = 16 << 30
)

var (
	errNoSnapshot = errors.New("no recovery snapshot")

	// A snapshot's format is its federation's level, so that an older release refuses it by name.
	snapshotFormat = recordfile.Format[snapshotFile]{Kind: "recovery snapshot", Version: int(metadata.NewestLevel), Oldest: 1}
	namePattern    = regexp.MustCompile(`^` + snapshotPrefix + `\d{20}-\d{20}-(.+)\.\d$`)
)

type snapshotFile struct {
	Taken time.Time          `cbor:"1,keyasint"`
	Pages []*metadata.Change `cbor:"2,keyasint"`
}

// snapshot is the index at one revision, without its history and its work in flight.
type snapshot struct {
	*metadata.State
	taken time.Time
}

// stem starts the names of a state's copies. Names sort by age: LastID never falls, and leaps when a
// recovery starts the revisions afresh.
func stem(state *metadata.State) string {
	return fmt.Sprintf("%s%020d-%020d-%s.", snapshotPrefix, state.LastID, state.Revision, state.Federation.ID)
}

func names(state *metadata.State) (all []string) {
	for number := 1; number <= copies; number++ {
		all = append(all, fmt.Sprint(stem(state), number))
	}
	return all
}

// federationOf returns whose snapshot a file is, or "" if it is none.
func federationOf(name string) string {
	if parts := namePattern.FindStringSubmatch(name); parts != nil {
		return parts[1]
	}
	return ""
}

func (s snapshot) encode() []byte {
	file := snapshotFile{Taken: s.taken}
	for page := range s.Pages {
		page.Events.Put, page.Attempts.Put, page.Reservations.Put = nil, nil, nil
		file.Pages = append(file.Pages, page)
	}
	return snapshotFormat.At(int(s.Level())).Encode(file)
}

func decode(name string, data []byte) (snapshot, error) {
	file, err := snapshotFormat.Decode(name, data)
	if err != nil {
		return snapshot{}, err
	}
	state := metadata.NewState()
	for _, page := range file.Pages {
		state.Install(page)
	}
	return snapshot{state, file.Taken}, nil
}

// write may be repeated: a name that is taken holds the same state.
func (s snapshot) write(ctx context.Context, store objectstore.Store) error {
	data := s.encode()
	for _, name := range names(s.State) {
		if err := objectstore.Put(ctx, store, name, data); err != nil && !errors.Is(err, objectstore.ErrExists) {
			return err
		}
	}
	return nil
}

// newest returns the latest intact snapshot of a federation, or of any if that is "", with a note for
// each damaged file that it passed over. Any other failure stops it, since an older snapshot must not
// stand in for one that is only out of reach.
func newest(ctx context.Context, store objectstore.Store, federation string) (found snapshot, passed []string, err error) {
	stored, err := store.List(ctx, snapshotPrefix)
	if err != nil {
		return found, nil, err
	}
	for _, name := range slices.Backward(stored) {
		if owner := federationOf(name); owner == "" || (federation != "" && owner != federation) {
			continue
		}
		data, err := objectstore.Get(ctx, store, name, maxSnapshotBytes)
		if err == nil {
			found, err = decode(name, data)
		}
		if !errors.Is(err, recordfile.ErrDamaged) {
			return found, passed, err
		}
		passed = append(passed, err.Error())
	}
	if len(passed) > 0 {
		return found, nil, fmt.Errorf("%s holds %w that is not damaged; if a data directory survives, name it with --from", store.Location(), errNoSnapshot)
	}
	return found, nil, fmt.Errorf("%s holds %w; --segments takes the location of a federation's segment store", store.Location(), errNoSnapshot)
}
