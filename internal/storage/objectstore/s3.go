package objectstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7"
)

const listPageSize = 1000

type bucket struct {
	client       *minio.Core
	transport    *http.Transport
	name, prefix string
	patience     patience
	pageSize     int
	cache        *cache // nil without one
}

func openBucket(location string, options Options) (Store, error) {
	b := &bucket{patience: defaultPatience, pageSize: listPageSize}
	var err error
	if b.name, b.prefix, err = parseBucket(location); err != nil {
		return nil, err
	}
	if b.client, b.transport, err = newS3Client(); err != nil {
		return nil, err
	}
	if options.CacheDir != "" && options.CacheBytes > 0 {
		if b.cache, err = newCache(options); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func (b *bucket) Location() string { return strings.TrimSuffix(s3Scheme+b.name+"/"+b.prefix, "/") }

// Prepare only checks that the bucket exists. Its region, access and lifecycle are the operator's
// to choose.
func (b *bucket) Prepare(ctx context.Context) error {
	var exists bool
	err := b.patience.try(ctx, "find bucket "+b.name, 0, func(ctx context.Context) (err error) {
		exists, err = b.client.BucketExists(ctx, b.name)
		return err
	})
	if err == nil && !exists {
		return fmt.Errorf("%w: bucket %s does not exist", ErrUnavailable, b.name)
	}
	return err
}

func (b *bucket) Forget(name string) {
	if b.cache != nil {
		b.cache.forget(name)
	}
}

func (b *bucket) DropCache() error {
	if b.cache == nil {
		return nil
	}
	return b.cache.drop()
}

func (b *bucket) Close() error {
	b.transport.CloseIdleConnections()
	return b.DropCache()
}

func (b *bucket) stat(ctx context.Context, name string) (info minio.ObjectInfo, err error) {
	err = b.patience.try(ctx, "open "+name, 0, func(ctx context.Context) (err error) {
		info, err = b.client.StatObject(ctx, b.name, b.prefix+name, minio.StatObjectOptions{})
		return err
	})
	// The answer has no body, so a missing bucket looks like a missing object.
	if errors.Is(err, ErrNotFound) {
		err = cmp.Or(b.Prepare(ctx), err)
	}
	return info, err
}

func (b *bucket) OpenUncached(ctx context.Context, name string) (Object, error) {
	if err := checkCall(ctx, name); err != nil {
		return nil, err
	}
	info, err := b.stat(ctx, name)
	if err != nil {
		return nil, err
	}
	return &bucketObject{bucket: b, name: name, size: info.Size}, nil
}

// Open asks nothing of the bucket about an object that the cache knows, so what is cached can be
// read during an outage.
func (b *bucket) Open(ctx context.Context, name string) (Object, error) {
	if b.cache == nil {
		return b.OpenUncached(ctx, name)
	}
	entry, known := b.cache.lookUp(name)
	if !known {
		object, err := b.OpenUncached(ctx, name)
		if err != nil {
			return nil, err
		}
		entry = b.cache.enter(name, object.Size())
	}
	return &cachedObject{Object: &bucketObject{bucket: b, name: name, size: entry.size}, cache: b.cache, id: entry.id}, nil
}

func (b *bucket) Delete(ctx context.Context, name string) error {
	if err := checkCall(ctx, name); err != nil {
		return err
	}
	defer b.Forget(name)
	err := b.patience.try(ctx, "delete "+name, 0, func(ctx context.Context) error {
		return b.client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

func (b *bucket) List(ctx context.Context, prefix string) ([]string, error) {
	var names []string
	err := b.list(ctx, prefix, func(name string, _ minio.ObjectInfo) { names = append(names, name) })
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// list retries page by page, so that one failure does not restart a long listing.
func (b *bucket) list(ctx context.Context, prefix string, visit func(name string, info minio.ObjectInfo)) error {
	options := minio.ListObjectsOptions{Prefix: b.prefix + prefix, Recursive: true, MaxKeys: b.pageSize}
	for more := true; more; {
		err := b.patience.try(ctx, "list "+b.Location(), 0, func(ctx context.Context) error {
			count := 0
			for info := range b.client.ListObjectsIter(ctx, b.name, options) {
				if info.Err != nil {
					return info.Err
				}
				if info.Key < options.StartAfter {
					return errors.New("the listing is out of order")
				}
				if name, ours := strings.CutPrefix(info.Key, b.prefix); ours && validName(name) {
					visit(name, info)
				}
				repeated := info.Key == options.StartAfter
				if options.StartAfter = info.Key; !repeated {
					count++
				}
				if count == b.pageSize {
					return nil
				}
			}
			// The client ends a listing silently when its context ends.
			more = ctx.Err() != nil
			return ctx.Err()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

type bucketObject struct {
	bucket *bucket
	name   string
	size   int64
}

func (o *bucketObject) Size() int64  { return o.size }
func (o *bucketObject) Close() error { return nil }

func (o *bucketObject) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if err := checkRead(ctx, p, offset, o.size); err != nil || len(p) == 0 {
		return err
	}
	err := o.bucket.patience.try(ctx, "read "+o.name, len(p), func(ctx context.Context) error {
		return o.get(ctx, p, offset)
	})
	if errors.Is(err, ErrNotFound) || errors.Is(err, errChanged) {
		o.bucket.Forget(o.name)
	}
	return err
}

func (o *bucketObject) get(ctx context.Context, p []byte, offset int64) error {
	var options minio.GetObjectOptions
	last := offset + int64(len(p)) - 1
	if err := options.SetRange(offset, last); err != nil {
		return err
	}
	body, info, header, err := o.bucket.client.GetObject(ctx, o.bucket.name, o.bucket.prefix+o.name, options)
	if response(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return errChanged
	}
	if err != nil {
		return err
	}
	// An answer without a range is the whole object, which would otherwise pass for the part.
	gotFirst, gotLast, gotSize := int64(0), info.Size-1, info.Size
	if text := header.Get("Content-Range"); text != "" {
		_, err = fmt.Sscanf(text, "bytes %d-%d/%d", &gotFirst, &gotLast, &gotSize)
	}
	switch {
	case err != nil:
	case gotSize >= 0 && gotSize != o.size:
		err = errChanged
	case gotFirst != offset || gotLast != last:
		err = fmt.Errorf("asked for bytes %d-%d and got %d-%d", offset, last, gotFirst, gotLast)
	default:
		_, err = io.ReadFull(body, p)
	}
	return errors.Join(err, body.Close())
}
