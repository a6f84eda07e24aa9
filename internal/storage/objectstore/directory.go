package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/durable"
)

// uploadsDir holds unfinished uploads, on the same file system as the objects that they become.
const uploadsDir = ".uploads"

type directory struct {
	root string
	// marked says that the marker has been seen. Its absence then means that a mount has gone, and
	// the empty directory left in its place must not pass for the store.
	marked atomic.Bool
}

func openDirectory(location string) (Store, error) {
	root, err := filepath.Abs(location)
	if err != nil {
		return nil, err
	}
	return &directory{root: root}, nil
}

func (d *directory) Location() string { return d.root }
func (d *directory) Forget(string)    {}
func (d *directory) DropCache() error { return nil }
func (d *directory) Close() error     { return nil }

func (d *directory) path(name string) string { return filepath.Join(d.root, filepath.FromSlash(name)) }

// Prepare also syncs the store, whose marker an earlier try may have linked and not synced.
func (d *directory) Prepare(context.Context) error {
	if err := durable.MkdirAllMode(d.root, dirMode); err != nil {
		return unavailable(err)
	}
	return unavailable(durable.Sync(d.root))
}

// present checks that the store is still there, before an absence is believed or a write is made.
func (d *directory) present() error {
	witness := d.root
	if d.marked.Load() {
		witness = d.path(markerName)
	}
	_, err := os.Stat(witness)
	return unavailable(err)
}

func (d *directory) saw(name string) {
	if name == markerName {
		d.marked.Store(true)
	}
}

func (d *directory) Open(ctx context.Context, name string) (Object, error) {
	return d.OpenUncached(ctx, name)
}

func (d *directory) OpenUncached(ctx context.Context, name string) (Object, error) {
	if err := checkCall(ctx, name); err != nil {
		return nil, err
	}
	file, err := os.Open(d.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		if err := d.present(); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%s is %w", name, ErrNotFound)
	}
	if err != nil {
		return nil, unavailable(err)
	}
	info, err := file.Stat()
	if err != nil {
		return nil, unavailable(errors.Join(err, file.Close()))
	}
	d.saw(name)
	return &fileObject{file: file, size: info.Size()}, nil
}

func (d *directory) Delete(ctx context.Context, name string) error {
	if err := checkCall(ctx, name); err != nil {
		return err
	}
	if name == markerName {
		d.marked.Store(false)
	}
	err := os.Remove(d.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return d.present()
	}
	if err == nil {
		err = durable.Sync(filepath.Dir(d.path(name)))
	}
	return unavailable(err)
}

func (d *directory) List(ctx context.Context, prefix string) ([]string, error) {
	var names []string
	err := fs.WalkDir(os.DirFS(d.root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return unavailable(err)
		}
		wanted := validName(name) && strings.HasPrefix(name, prefix)
		if entry.IsDir() && !wanted && !strings.HasPrefix(prefix, name+"/") {
			return fs.SkipDir
		}
		if wanted && !entry.IsDir() {
			names = append(names, name)
		}
		return ctx.Err()
	})
	if err = errors.Join(d.present(), err); err != nil {
		return nil, err
	}
	slices.Sort(names)
	return names, nil
}

func (d *directory) Purge(ctx context.Context, olderThan time.Duration) error {
	if err := errors.Join(ctx.Err(), d.present()); err != nil {
		return err
	}
	cutoff := time.Now().Add(-olderThan)
	return unavailable(errors.Join(
		removeOlder(d.path(uploadsDir), "", cutoff),
		removeOlder(d.root, proofPrefix, cutoff),
	))
}

// removeOlder tolerates files that vanish, because other nodes commit and purge meanwhile.
func removeOlder(dir, prefix string, cutoff time.Time) error {
	entries, err := os.ReadDir(dir)
	failures := unlessAbsent(err)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), prefix) {
			continue
		}
		info, err := entry.Info()
		if err == nil && !info.ModTime().After(cutoff) {
			err = os.Remove(filepath.Join(dir, entry.Name()))
		}
		failures = errors.Join(failures, unlessAbsent(err))
	}
	return failures
}

func unlessAbsent(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

type fileObject struct {
	file *os.File
	size int64
}

func (o *fileObject) Size() int64  { return o.size }
func (o *fileObject) Close() error { return o.file.Close() }

func (o *fileObject) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if err := checkRead(ctx, p, offset, o.size); err != nil {
		return err
	}
	_, err := o.file.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%s has shrunk: %w", o.file.Name(), io.ErrUnexpectedEOF)
	}
	return unavailable(err)
}
