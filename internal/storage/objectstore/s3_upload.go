package objectstore

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"
)

const (
	// partSize is all the memory that an upload holds. S3 takes 10,000 parts, so an object may have
	// 78 GiB.
	partSize = 16 * chunkSize
	// tokenKey names the metadata by which an upload knows its own object when an answer was lost.
	tokenKey = "Spillway-Upload"
	// abortTimeout is short because an abort may hold up a shutdown, and Purge makes up for one that fails.
	abortTimeout = 3 * time.Second
)

// bucketUpload sends an object that fits in one part with one request, and a longer one in parts.
type bucketUpload struct {
	ctx         context.Context
	bucket      *bucket
	name, token string
	// err is the first failure, or errUploadEnded.
	err error

	buffer      []byte
	multipartID string
	parts       []minio.CompletePart
	// cached is what has been written through to the cache, where it has no name until the commit.
	cached cacheEntry
}

func (b *bucket) Create(ctx context.Context, name string) (Upload, error) {
	if err := checkCall(ctx, name); err != nil {
		return nil, err
	}
	u := &bucketUpload{ctx: ctx, bucket: b, name: name, token: rand.Text()}
	if b.cache != nil {
		u.cached.id = b.cache.newID()
	}
	return u, nil
}

func (u *bucketUpload) key() string { return u.bucket.prefix + u.name }

func (u *bucketUpload) options() minio.PutObjectOptions {
	// Content-MD5 guards the data, without the chunked signing that some servers lack.
	return minio.PutObjectOptions{UserMetadata: map[string]string{tokenKey: u.token}, DisableContentSha256: true}
}

func (u *bucketUpload) Write(p []byte) (written int, err error) {
	for u.err = cmp.Or(u.err, u.ctx.Err()); u.err == nil && written < len(p); {
		if len(u.buffer) == partSize {
			u.err = u.sendPart()
			continue
		}
		piece := p[written:min(len(p), written+partSize-len(u.buffer))]
		if need := len(u.buffer) + len(piece); need > cap(u.buffer) {
			u.buffer = slices.Grow(u.buffer, min(2*need, partSize)-len(u.buffer))
		}
		u.buffer = append(u.buffer, piece...)
		written += len(piece)
	}
	return written, u.err
}

func (u *bucketUpload) sendPart() error {
	b := u.bucket
	if u.multipartID == "" {
		err := b.patience.try(u.ctx, "start the upload of "+u.name, 0, func(ctx context.Context) (err error) {
			u.multipartID, err = b.client.NewMultipartUpload(ctx, b.name, u.key(), u.options())
			return err
		})
		if err != nil {
			return err
		}
	}
	number, data := len(u.parts)+1, u.buffer
	options := minio.PutObjectPartOptions{Md5Base64: contentMD5(data), DisableContentSha256: true}
	err := u.send(func(ctx context.Context, body io.Reader) error {
		part, err := b.client.PutObjectPart(ctx, b.name, u.key(), u.multipartID, number, body, int64(len(data)), options)
		if err == nil {
			u.parts = append(u.parts, minio.CompletePart{PartNumber: number, ETag: part.ETag})
		}
		return err
	})
	if err == nil {
		u.writeThrough()
	}
	return err
}

// send tries a request whose body is the buffer.
func (u *bucketUpload) send(request func(context.Context, io.Reader) error) error {
	return u.bucket.patience.try(u.ctx, "upload "+u.name, len(u.buffer), func(ctx context.Context) error {
		err := request(ctx, bytes.NewReader(u.buffer))
		if err != nil {
			// The transport may still be reading the body of a request that failed.
			u.buffer = bytes.Clone(u.buffer)
		}
		return err
	})
}

// writeThrough moves the buffer to the cache. One object may take only part of it.
func (u *bucketUpload) writeThrough() {
	for chunk := range slices.Chunk(u.buffer, chunkSize) {
		if cache := u.bucket.cache; cache != nil && u.cached.size < cache.capacity/2 {
			cache.put(chunkKey{u.cached.id, u.cached.size / chunkSize}, chunk)
		}
		u.cached.size += int64(len(chunk))
	}
	u.buffer = u.buffer[:0]
}

func (u *bucketUpload) Commit() error {
	if u.err == nil {
		u.err = u.publish()
	}
	if err := u.err; err != nil {
		return errors.Join(err, u.Abort())
	}
	if u.writeThrough(); u.bucket.cache != nil {
		u.bucket.cache.name(u.name, u.cached)
	}
	u.err, u.buffer, u.multipartID, u.cached = errUploadEnded, nil, "", cacheEntry{}
	return nil
}

func (u *bucketUpload) publish() error {
	if u.multipartID != "" {
		if err := u.sendPart(); err != nil {
			return err
		}
		// Some servers ignore the condition when they join parts.
		if taken, err := u.taken(); taken || err != nil {
			return err
		}
	}
	ifAbsent := u.options()
	ifAbsent.SetMatchETagExcept("*")
	err := u.finish(ifAbsent)
	if err == nil || u.ctx.Err() != nil {
		return err
	}
	// Any failure may follow an attempt that succeeded unheard.
	taken, lookErr := u.taken()
	switch {
	case taken:
		return lookErr
	case lookErr == nil && response(err).StatusCode == http.StatusNotImplemented:
		return u.finish(u.options())
	default:
		return err
	}
}

// taken reports whether an object has the name, with ErrExists if it is not this upload's.
func (u *bucketUpload) taken() (bool, error) {
	info, err := u.bucket.stat(u.ctx, u.name)
	switch {
	case errors.Is(err, ErrNotFound):
		return false, nil
	case err == nil && info.UserMetadata[tokenKey] != u.token:
		return true, fmt.Errorf("%s is %w", u.name, ErrExists)
	default:
		return err == nil, err
	}
}

func (u *bucketUpload) finish(options minio.PutObjectOptions) error {
	b := u.bucket
	if u.multipartID == "" {
		sum := contentMD5(u.buffer)
		return u.send(func(ctx context.Context, body io.Reader) error {
			_, err := b.client.PutObject(ctx, b.name, u.key(), body, int64(len(u.buffer)), sum, "", options)
			return err
		})
	}
	// Metadata went with the first request. Joining gets more time for each part.
	options.UserMetadata = nil
	return b.patience.try(u.ctx, "complete "+u.name, len(u.parts)*slowestRate, func(ctx context.Context) error {
		_, err := b.client.CompleteMultipartUpload(ctx, b.name, u.key(), u.multipartID, u.parts, options)
		return err
	})
}

func (u *bucketUpload) Abort() error {
	multipartID := u.multipartID
	if u.bucket.cache != nil {
		u.bucket.cache.discard(u.cached)
	}
	u.err, u.buffer, u.multipartID, u.cached = errUploadEnded, nil, "", cacheEntry{}
	if multipartID == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(u.ctx), abortTimeout)
	defer cancel()
	err := u.bucket.abortUpload(ctx, u.key(), multipartID)
	if errors.Is(err, context.DeadlineExceeded) {
		return unavailable(requestError{"abort the upload of " + u.name, err})
	}
	return err
}

func contentMD5(data []byte) string {
	sum := md5.Sum(data)
	return base64.StdEncoding.EncodeToString(sum[:])
}
