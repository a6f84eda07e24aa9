package backupcopy

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/recordfile"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	// manifestName is written last, so an export that has one is whole.
	manifestName     = "BACKUP"
	maxManifestBytes = 1 << 30
	placeCacheBytes  = 8 << 20
)

var manifestFormat = recordfile.Format[contents]{Kind: "exported backup", Version: 1}

// place is the directory or bucket that holds an export.
type place struct {
	store    objectstore.Store
	segments *segment.Library
}

func openPlace(ctx context.Context, location string, board *health.Board) (place, error) {
	if !strings.Contains(location, ":/") && !filepath.IsAbs(location) {
		return place{}, errors.New("the location must be an absolute directory or s3://BUCKET/PREFIX")
	}
	store, err := objectstore.Open(ctx, location, objectstore.Options{})
	if err != nil {
		return place{}, err
	}
	store = objectstore.Watch(store, "the backup's location", board)
	return place{store, segment.NewLibrary(store, segment.Options{BlockCacheBytes: placeCacheBytes})}, nil
}

func (p place) close() error { return errors.Join(p.segments.Close(), p.store.Close()) }

func (p place) manifest(ctx context.Context) (contents, error) {
	data, err := objectstore.Get(ctx, p.store, manifestName, maxManifestBytes)
	if errors.Is(err, objectstore.ErrNotFound) {
		return contents{}, fmt.Errorf("%s has no %s file, so it holds no finished export", p.store.Location(), manifestName)
	} else if err != nil {
		return contents{}, err
	}
	return manifestFormat.Decode(p.store.Location()+"/"+manifestName, data)
}

// Export copies a backup to a location that is empty, or holds an unfinished export of that backup.
func Export(ctx context.Context, backup *metadata.Backup, from *segment.Library, location string, board *health.Board, progress Progress) (_ Copied, err error) {
	to, err := openPlace(ctx, location, board)
	if err != nil {
		return Copied{}, err
	}
	defer func() { err = errors.Join(err, to.close()) }()
	if err := to.claim(ctx, fmt.Sprintf("export of %s, made at %d", backup.Info.Name, backup.Created.UnixMicro())); err != nil {
		return Copied{}, err
	}
	ids := make([]partition.SegmentID, len(backup.Pieces))
	for i := range ids {
		ids[i] = partition.SegmentID(i + 1)
	}
	exported, err := (&copier{from: from, to: to.segments, progress: progress}).copy(ctx, backup, ids)
	if err != nil {
		return Copied{}, err
	}
	if err := objectstore.Put(ctx, to.store, manifestName, manifestFormat.Encode(exported)); err != nil {
		return Copied{}, err
	}
	stored, err := to.manifest(ctx)
	return stored.describe(to.store.Location()), err
}

// claim marks the place as a store would be marked, so that no federation can take it for its own and
// collect it. It clears away what an earlier try left.
func (p place) claim(ctx context.Context, owner string) error {
	if err := p.store.Prepare(ctx); err != nil {
		return err
	}
	found, err := objectstore.Owner(ctx, p.store)
	if errors.Is(err, objectstore.ErrUnavailable) {
		return err
	}
	names, err := p.store.List(ctx, "")
	if err != nil {
		return err
	}
	if len(names) == 0 {
		return objectstore.Claim(ctx, p.store, owner)
	}
	if found != owner || slices.Contains(names, manifestName) {
		return fmt.Errorf("%s is not empty, and nothing in it was changed; export to a new location", p.store.Location())
	}
	left, err := p.segments.List(ctx)
	for _, id := range left {
		if err == nil {
			err = p.segments.Delete(ctx, id)
		}
	}
	return err
}
