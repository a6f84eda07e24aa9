// Package objectstore keeps named, immutable objects in a directory or an S3 bucket, and marks each
// store with the federation that owns it.
package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"strings"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
)

// SegmentPrefix starts the name of every segment.
const SegmentPrefix = "segment-"

var (
	// ErrNotFound says that the store can be reached and has no such object.
	ErrNotFound = errors.New("not in the segment store")
	// ErrExists says that a committed object already has the name.
	ErrExists = errors.New("already in the segment store")
	// ErrUnavailable says that the store failed or cannot be reached. A later try may succeed.
	ErrUnavailable = errors.New("segment store unavailable")

	errUploadEnded = errors.New("the upload has ended")
)

// Store holds objects, and is safe for concurrent use by many processes. A name is a path with
// forward slashes, no element of which starts with a dot.
type Store interface {
	// Location returns an absolute directory or an s3:// address.
	Location() string
	// Prepare creates the store's directory if it is missing. A bucket is never created.
	Prepare(ctx context.Context) error
	// Create starts an upload, all of which ctx governs.
	Create(ctx context.Context, name string) (Upload, error)
	// Replace durably overwrites a small object in one step, so that a reader finds the old or the new.
	// Only the store's marker is ever replaced.
	Replace(ctx context.Context, name string, data []byte) error
	// Open opens an object for reading, through the local cache if there is one. The cache cannot
	// tell when another process reuses a name, so names that are reused call for OpenUncached.
	Open(ctx context.Context, name string) (Object, error)
	// OpenUncached opens an object whose every read goes to the store.
	OpenUncached(ctx context.Context, name string) (Object, error)
	// Delete removes an object. Removing an absent one succeeds.
	Delete(ctx context.Context, name string) error
	// List returns, in order, all the names that start with prefix, or else an error.
	List(ctx context.Context, prefix string) ([]string, error)
	// Purge removes unfinished uploads and proofs that nobody has written to for olderThan. They may
	// be another node's, so olderThan must exceed any pause in a live upload.
	Purge(ctx context.Context, olderThan time.Duration) error
	// Forget drops one object from the local cache.
	Forget(name string)
	// DropCache empties the local cache.
	DropCache() error
	Close() error
}

// Upload is an object being written. It is not safe for concurrent use.
type Upload interface {
	io.Writer
	// Commit makes the whole object durable and visible, or fails with ErrExists if the name is
	// taken. After any other failure the object is either whole or absent.
	Commit() error
	// Abort discards the upload. It does nothing after Commit.
	Abort() error
}

// Object is an open object. It is safe for concurrent use.
type Object interface {
	// ReadAt fills p, or fails. Reading past the end gives io.ErrUnexpectedEOF.
	ReadAt(ctx context.Context, p []byte, offset int64) error
	Size() int64
	Close() error
}

// Options configures a store.
type Options struct {
	// CacheDir holds this process's cache of a remote store, up to CacheBytes, and starts each run
	// empty. Without both there is no cache. A directory store needs none.
	CacheDir   string
	CacheBytes int64
	Health     *health.Board
	Logger     *slog.Logger
}

// Open returns the store at location, a directory or s3://BUCKET/PREFIX. It neither creates the
// store nor checks that it exists: Claim and Verify do.
func Open(_ context.Context, location string, options Options) (Store, error) {
	if options.Logger == nil {
		options.Logger = slog.Default()
	}
	// The location is left out of this error, and gets no further, since it may hold a secret.
	if _, address, isURL := strings.Cut(location, ":/"); isURL && strings.ContainsAny(address, "@?") {
		return nil, errors.New("a store's location takes no credentials and no query; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	if strings.HasPrefix(location, s3Scheme) {
		return openBucket(location, options)
	}
	if location == "" || strings.Contains(location, ":/") {
		return nil, fmt.Errorf("segment store %q is neither a directory nor s3://BUCKET/PREFIX", location)
	}
	return openDirectory(location)
}

// Put stores a small object.
func Put(ctx context.Context, store Store, name string, data []byte) error {
	upload, err := store.Create(ctx, name)
	if err != nil {
		return err
	}
	if _, err := upload.Write(data); err != nil {
		return errors.Join(err, upload.Abort())
	}
	return upload.Commit()
}

// Get reads a whole object from the store itself, unless it is longer than limit.
func Get(ctx context.Context, store Store, name string, limit int64) ([]byte, error) {
	object, err := store.OpenUncached(ctx, name)
	if err != nil {
		return nil, err
	}
	if object.Size() > limit {
		err := fmt.Errorf("%s has %d bytes, and should have at most %d", name, object.Size(), limit)
		return nil, errors.Join(err, object.Close())
	}
	data := make([]byte, object.Size())
	if err := errors.Join(object.ReadAt(ctx, data, 0), object.Close()); err != nil {
		return nil, err
	}
	return data, nil
}

// checkCall refuses a name that could leave the store, and a caller who has given up.
func checkCall(ctx context.Context, name string) error {
	if !validName(name) {
		return fmt.Errorf("%q is not a valid object name", name)
	}
	return ctx.Err()
}

func validName(name string) bool {
	return fs.ValidPath(name) && !strings.Contains("/"+name, "/.") && !strings.ContainsAny(name, "\\\x00")
}

func checkRead(ctx context.Context, p []byte, offset, size int64) error {
	if offset < 0 || int64(len(p)) > size-offset {
		return fmt.Errorf("read %d bytes at %d of %d: %w", len(p), offset, size, io.ErrUnexpectedEOF)
	}
	return ctx.Err()
}

func unavailable(err error) error {
	if err == nil || errors.Is(err, ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}
