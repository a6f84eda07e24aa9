package segment

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/cockroachdb/pebble/v2/objstorage"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"

	"github.com/spillway-db/spillway/internal/segstore"
	"github.com/spillway-db/spillway/partition"
)

// file is an open segment.
type file struct {
	trailer
	object       segstore.Object
	cells, marks *sstable.Reader
}

// openFile takes ownership of object.
func openFile(
	ctx context.Context, object segstore.Object, id partition.SegmentID, cells, marks sstable.ReaderOptions,
) (*file, error) {
	f := &file{object: object}
	err := f.readTrailer(ctx, id)
	if err == nil {
		f.marks, err = f.openTable(ctx, f.CellsSize, f.MarksSize, f.MarksFooter, marks)
	}
	if err == nil {
		f.cells, err = f.openTable(ctx, 0, f.CellsSize, f.CellsFooter, cells)
	}
	if err != nil {
		return nil, errors.Join(err, f.close())
	}
	return f, nil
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

func (f *file) openTable(
	ctx context.Context, start, size int64, footerChecksum uint32, options sstable.ReaderOptions,
) (*sstable.Reader, error) {
	t := &table{file: f, start: start, size: size}
	t.handle = objstorage.MakeNoopReadHandle(t)
	if err := f.object.ReadAt(ctx, t.footer[:], start+size-footerSize); err != nil {
		return nil, fromStore(err)
	}
	if checksum(t.footer[:]) != footerChecksum {
		return nil, damage("the footer before offset %d fails its checksum", start+size)
	}
	options.Comparer = comparer
	options.Filters = map[string]sstable.FilterPolicy{rowFilter.Name(): rowFilter}
	return sstable.NewReader(ctx, t, options)
}

func (f *file) close() error {
	var err error
	for _, reader := range []*sstable.Reader{f.cells, f.marks} {
		if reader != nil {
			err = errors.Join(err, reader.Close())
		}
	}
	return errors.Join(err, fromStore(f.object.Close()))
}

// table shows Pebble one sstable of a file. Pebble reads either its footer or one whole block.
type table struct {
	file        *file
	start, size int64
	footer      [footerSize]byte
	handle      objstorage.NoopReadHandle
}

func (t *table) Size() int64  { return t.size }
func (t *table) Close() error { return nil }

func (t *table) NewReadHandle(objstorage.ReadBeforeSize) objstorage.ReadHandle { return &t.handle }

func (t *table) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if offset+int64(len(p)) == t.size && len(p) <= footerSize {
		copy(p, t.footer[footerSize-len(p):])
		return nil
	}
	offset += t.start
	var err error
	if ahead, ok := ctx.Value(readAheadKey{}).(*readAhead); ok && offset < t.file.DataSize {
		err = ahead.read(ctx, t.file.object, p, offset)
	} else {
		err = t.file.object.ReadAt(ctx, p, offset)
	}
	if err != nil {
		return fromStore(err)
	}
	if !blockIsIntact(p) {
		return damage("the block of %d bytes at offset %d fails its checksum", len(p), offset)
	}
	return nil
}

// blockIsIntact checks a block before Pebble does. On a mismatch Pebble hunts for the flipped bit by
// checksumming the block 300,000 times, which for a large value takes minutes.
func blockIsIntact(stored []byte) bool {
	length := len(stored) - block.TrailerLen
	checksummer := block.Checksummer{Type: block.ChecksumTypeCRC32c}
	return length >= 0 &&
		checksummer.Checksum(stored[:length], stored[length]) == binary.LittleEndian.Uint32(stored[length+1:])
}

const (
	minReadAhead = 64 << 10
	maxReadAhead = 1 << 20
)

// readAheadKey finds an iterator's readAhead in its context, the only thing of its own that Pebble
// passes to a read.
type readAheadKey struct{}

// readAhead turns ascending reads of blocks into few, growing reads of the store.
type readAhead struct {
	buffer []byte
	start  int64
}

func (r *readAhead) read(ctx context.Context, object segstore.Object, p []byte, offset int64) error {
	if offset < r.start || offset+int64(len(p)) > r.start+int64(len(r.buffer)) {
		size := int(min(max(2*int64(len(r.buffer)), minReadAhead), maxReadAhead, object.Size()-offset))
		if size < len(p) {
			return object.ReadAt(ctx, p, offset)
		}
		if size > cap(r.buffer) {
			r.buffer = make([]byte, size)
		}
		r.start, r.buffer = offset, r.buffer[:0]
		if err := object.ReadAt(ctx, r.buffer[:size], offset); err != nil {
			return err
		}
		r.buffer = r.buffer[:size]
	}
	copy(p, r.buffer[offset-r.start:])
	return ctx.Err()
}
