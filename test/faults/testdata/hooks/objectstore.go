package objectstore

import (
	"context"
	"errors"
	"strings"

	"github.com/spillway-db/spillway/internal/testing/inject"
)

func stepName(operation, object string) string {
	if strings.HasPrefix(object, SegmentPrefix) {
		return "segment " + operation
	}
	return "object " + operation
}

func (d *directory) OpenUncached(ctx context.Context, name string) (Object, error) {
	if err := inject.Step("before "+stepName("open", name), ErrUnavailable); err != nil {
		return nil, err
	}
	return d.actual_OpenUncached(ctx, name)
}

func (u *fileUpload) Commit() error {
	return errors.Join(inject.Around(stepName("upload", u.name), ErrUnavailable, u.actual_Commit), u.Abort())
}

func (d *directory) Delete(ctx context.Context, name string) error {
	return inject.Around(stepName("deletion", name), ErrUnavailable, func() error { return d.actual_Delete(ctx, name) })
}
