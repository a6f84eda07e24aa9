package headroom

import (
	"context"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
)

// Guard returns store with uploads that fail once its disk is exhausted, so that no build or merge
// takes the space that the raft logs need.
func (d *Disk) Guard(store objectstore.Store) objectstore.Store {
	if d == nil {
		return store
	}
	return guardedStore{store, d}
}

type guardedStore struct {
	objectstore.Store
	disk *Disk
}

func (s guardedStore) Create(ctx context.Context, name string) (objectstore.Upload, error) {
	upload, err := s.Store.Create(ctx, name)
	if err != nil {
		return nil, err
	}
	return guardedUpload{upload, s.disk}, nil
}

type guardedUpload struct {
	objectstore.Upload
	disk *Disk
}

func (u guardedUpload) Write(p []byte) (int, error) {
	if err := u.disk.Admit(len(p), Exhausted); err != nil {
		return 0, err
	}
	return u.Upload.Write(p)
}
