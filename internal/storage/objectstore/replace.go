package objectstore

import (
	"bytes"
	"context"
	"errors"

	"github.com/minio/minio-go/v7"
)

func (d *directory) Replace(ctx context.Context, name string, data []byte) error {
	upload, err := d.begin(ctx, name, true)
	if err != nil {
		return err
	}
	if _, err := upload.Write(data); err != nil {
		return errors.Join(err, upload.Abort())
	}
	return upload.Commit()
}

func (b *bucket) Replace(ctx context.Context, name string, data []byte) error {
	if err := checkCall(ctx, name); err != nil {
		return err
	}
	defer b.Forget(name)
	return b.patience.try(ctx, "replace "+name, len(data), func(ctx context.Context) error {
		_, err := b.client.PutObject(ctx, b.name, b.prefix+name, bytes.NewReader(data), int64(len(data)), contentMD5(data), "",
			minio.PutObjectOptions{DisableContentSha256: true})
		return err
	})
}
