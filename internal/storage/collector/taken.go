package collector

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
)

// The index gives out each name once, so a segment's upload finds its name taken only if the index has gone
// back in time. The attempt then aborts and the name is retired, but the file under it holds someone's data.

// takenPrefix starts the name of an empty file that keeps the segment of the same name from being deleted.
const takenPrefix = "taken/"

const notePause = 200 * time.Millisecond

// SpareTaken returns a store that never deletes a segment whose name an upload has found taken, through any
// node. It tells found of each such name.
func SpareTaken(store objectstore.Store, found func(ctx context.Context, name string)) objectstore.Store {
	return sparing{store, found}
}

// Taken returns the names of the segments that are being spared.
func Taken(ctx context.Context, store objectstore.Store) ([]string, error) {
	names, err := store.List(ctx, takenPrefix)
	for i, name := range names {
		names[i] = strings.TrimPrefix(name, takenPrefix)
	}
	return names, err
}

type sparing struct {
	objectstore.Store
	found func(ctx context.Context, name string)
}

func (s sparing) Create(ctx context.Context, name string) (objectstore.Upload, error) {
	upload, err := s.Store.Create(ctx, name)
	if err != nil {
		return nil, err
	}
	return &sparingUpload{Upload: upload, ctx: ctx, store: s, name: name}, nil
}

func (s sparing) Delete(ctx context.Context, name string) error {
	if _, err := objectstore.Get(ctx, s.Store, takenPrefix+name, 0); !errors.Is(err, objectstore.ErrNotFound) {
		return err
	}
	return s.Store.Delete(ctx, name)
}

type sparingUpload struct {
	objectstore.Upload
	ctx   context.Context
	store sparing
	name  string
}

// Commit holds its attempt open until the note is stored, for as long as the task may last.
func (u *sparingUpload) Commit() error {
	taken := u.Upload.Commit()
	if !errors.Is(taken, objectstore.ErrExists) {
		return taken
	}
	defer u.store.found(u.ctx, u.name)
	for {
		err := objectstore.Put(u.ctx, u.store.Store, takenPrefix+u.name, nil)
		if err == nil || errors.Is(err, objectstore.ErrExists) {
			return taken
		}
		if notify.Wait(u.ctx, nil, notePause) != nil {
			return fmt.Errorf("%w, and could not be marked to be kept: %w", taken, err)
		}
	}
}
