package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spillway-db/spillway/internal/base/durable"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
)

// checkRoomForStore refuses a directory with a store in it, unless an earlier run of the same recovery made that.
func (d *dataDir) checkRoomForStore(earlier *identity, federation string) error {
	if _, err := os.Stat(d.join(segmentsDir)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	_, unfinished := os.Stat(d.join(seedFile))
	// The pattern is well formed, and a store that cannot be listed is refused.
	same, _ := fs.Glob(os.DirFS(d.join(segmentsDir)), "recovery/*-"+federation+".*")
	if earlier != nil && earlier.Segments == "" && (errors.Is(unfinished, fs.ErrNotExist) || len(same) > 0) {
		return nil
	}
	return fmt.Errorf("%s already holds a segment store; recover into a new directory", d.path)
}

// copyStore gives the directory a copy of a local store. Objects never change, so where it can it links them.
func (d *dataDir) copyStore(ctx context.Context, from objectstore.Store) (objectstore.Store, error) {
	root := d.join(segmentsDir)
	if err := os.RemoveAll(root); err != nil {
		return nil, err
	}
	copied, err := objectstore.Open(ctx, root, objectstore.Options{})
	if err == nil {
		err = copied.Prepare(ctx)
	}
	if err != nil {
		return nil, err
	}
	dirs := map[string]bool{root: true}
	for _, prefix := range []string{objectstore.SegmentPrefix, "recovery/"} {
		names, err := from.List(ctx, prefix)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			original, target := filepath.Join(from.Location(), name), filepath.Join(root, name)
			// A directory's first object goes through the store, which makes the directory.
			if !dirs[filepath.Dir(target)] || os.Link(original, target) != nil {
				if err := copyObject(ctx, original, copied, name); err != nil {
					return nil, fmt.Errorf("copy the segment store into %s: %w", d.path, err)
				}
			}
			dirs[filepath.Dir(target)] = true
		}
	}
	for dir := range dirs {
		err = errors.Join(err, durable.Sync(dir))
	}
	return copied, err
}

func copyObject(ctx context.Context, path string, to objectstore.Store, name string) (err error) {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	upload, err := to.Create(ctx, name)
	if err != nil {
		return err
	}
	if _, err := io.Copy(upload, file); err != nil {
		return errors.Join(err, upload.Abort())
	}
	return upload.Commit()
}
