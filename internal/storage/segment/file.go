package segment

import (
	"context"
	"errors"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/sstable"
	"github.com/spillway-db/spillway/partition"
)

// file is an open segment.
type file struct {
	trailer
	object       objectstore.Object
	cells, marks *sstable.Reader
}

// openFile takes ownership of object.
func openFile(ctx context.Context, object objectstore.Object, id partition.SegmentID, cache *sstable.Cache) (*file, error) {
	f := &file{object: object}
	if err := f.open(ctx, id, cache); err != nil {
		return nil, errors.Join(err, f.close())
	}
	return f, nil
}

// open goes as far as it can, which a survey makes use of.
func (f *file) open(ctx context.Context, id partition.SegmentID, cache *sstable.Cache) error {
	err := f.readTrailer(ctx, id)
	if err == nil {
		f.cells, err = sstable.Open(ctx, section{f.object, 0}, cellsSalt(id), f.Cells, cache)
	}
	if err == nil {
		f.marks, err = sstable.Open(ctx, section{f.object, f.Cells.Size}, marksSalt(id), f.Marks, cache)
	}
	return err
}

func (f *file) readTrailer(ctx context.Context, id partition.SegmentID) (err error) {
	data, size := make([]byte, trailerSize), f.object.Size()
	if err := f.object.ReadAt(ctx, data, size-int64(trailerSize)); err != nil {
		return fromStore(err)
	}
	if f.trailer, err = decodeTrailer(data); err != nil {
		return err
	}
	if f.ID != id {
		return damage("its file holds segment %d", f.ID)
	}
	if f.fileSize() != size {
		return damage("it has %d bytes, and was written with %d", size, f.fileSize())
	}
	return nil
}

func (f *file) close() error {
	for _, reader := range []*sstable.Reader{f.cells, f.marks} {
		if reader != nil {
			reader.Close()
		}
	}
	return fromStore(f.object.Close())
}

// section is the bytes of an object from start on.
type section struct {
	object objectstore.Object
	start  int64
}

func (s section) ReadAt(ctx context.Context, p []byte, offset int64) error {
	return fromStore(s.object.ReadAt(ctx, p, s.start+offset))
}
