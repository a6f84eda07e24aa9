package objectstore

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/minio/minio-go/v7"
)

func (b *bucket) Purge(ctx context.Context, olderThan time.Duration) error {
	cutoff := time.Now().Add(-olderThan)
	var proofs []string
	err := b.list(ctx, proofPrefix, func(name string, info minio.ObjectInfo) {
		if !info.LastModified.After(cutoff) {
			proofs = append(proofs, name)
		}
	})
	if err != nil {
		return err
	}
	for _, name := range proofs {
		if err := b.Delete(ctx, name); err != nil {
			return err
		}
	}
	uploads, err := b.listUploads(ctx)
	if err != nil {
		return err
	}
	for _, upload := range uploads {
		if err := b.abortIfIdle(ctx, upload, cutoff); err != nil {
			return err
		}
	}
	return nil
}

func (b *bucket) listUploads(ctx context.Context) ([]minio.ObjectMultipartInfo, error) {
	// At the top of a bucket, other uploads may belong to other programs.
	prefix := cmp.Or(b.prefix, SegmentPrefix)
	var uploads []minio.ObjectMultipartInfo
	for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
		key, id := page.NextKeyMarker, page.NextUploadIDMarker
		err := b.patience.try(ctx, "list uploads", 0, func(ctx context.Context) (err error) {
			page, err = b.client.ListMultipartUploads(ctx, b.name, prefix, key, id, "", b.pageSize)
			if err == nil && page.IsTruncated && page.NextKeyMarker == key && page.NextUploadIDMarker == id {
				return errors.New("the listing does not advance")
			}
			return err
		})
		if err := unlessEnded(err); err != nil {
			return nil, err
		}
		uploads = append(uploads, page.Uploads...)
	}
	return uploads, nil
}

// abortIfIdle goes by an upload's newest part, since a long merge may have begun long ago.
func (b *bucket) abortIfIdle(ctx context.Context, upload minio.ObjectMultipartInfo, cutoff time.Time) error {
	if upload.Initiated.After(cutoff) {
		return nil
	}
	for after, more := 0, true; more; {
		var page minio.ListObjectPartsResult
		err := b.patience.try(ctx, "list the parts of "+upload.Key, 0, func(ctx context.Context) (err error) {
			page, err = b.client.ListObjectParts(ctx, b.name, upload.Key, upload.UploadID, after, listPageSize)
			return err
		})
		if err != nil {
			return unlessEnded(err)
		}
		for _, part := range page.ObjectParts {
			if part.LastModified.After(cutoff) {
				return nil
			}
		}
		after, more = page.NextPartNumberMarker, page.IsTruncated && page.NextPartNumberMarker > after
	}
	return b.abortUpload(ctx, upload.Key, upload.UploadID)
}

func (b *bucket) abortUpload(ctx context.Context, key, id string) error {
	return unlessEnded(b.patience.try(ctx, "abort the upload of "+key, 0, func(ctx context.Context) error {
		return b.client.AbortMultipartUpload(ctx, b.name, key, id)
	}))
}

// unlessEnded passes over an upload that was completed or aborted meanwhile.
func unlessEnded(err error) error {
	if response(err).Code == minio.NoSuchUpload {
		return nil
	}
	return err
}
