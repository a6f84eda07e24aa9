package objectstore

import (
	"context"

	"github.com/spillway-db/spillway/internal/base/pagecache"
)

// FromDisk returns the object with reads that go to the disk, if it is a local file. Each part is cached
// again as it is read, so other readers lose nothing.
func FromDisk(object Object) Object {
	if file, ok := object.(*fileObject); ok {
		return diskObject{file}
	}
	return object
}

type diskObject struct{ *fileObject }

func (o diskObject) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if len(p) > 0 {
		pagecache.Drop(o.file, offset, int64(len(p)))
	}
	return o.fileObject.ReadAt(ctx, p, offset)
}
