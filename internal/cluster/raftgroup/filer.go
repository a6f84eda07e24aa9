package raftgroup

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"

	"github.com/hashicorp/raft-wal/segment"
	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/base/durable"
)

// filer makes a new segment durable, and witnesses it, before anything is written there.
type filer struct {
	*segment.Filer
	reuser *segment.Filer
	state  *stateFile
	spares spares

	mu sync.Mutex
	// made has the segments that this filer created, by id. Only of those does it know every entry.
	made map[uint64]types.SegmentWriter
	// doomed has the segments that raft-wal has let go of.
	doomed []types.SegmentInfo
}

func newFiler(state *stateFile, vfs types.VFS, segmentBytes int) *filer {
	return &filer{
		Filer: segment.NewFiler(state.dir, vfs), reuser: segment.NewFiler(state.dir, reusing{vfs}),
		state: state, spares: spares{sizeLimit: uint32(segmentBytes)}, made: make(map[uint64]types.SegmentWriter),
	}
}

func (f *filer) path(info types.SegmentInfo) string {
	return filepath.Join(f.state.dir, segment.FileName(info))
}

func (f *filer) Create(info types.SegmentInfo) (types.SegmentWriter, error) {
	// raft-wal labels new segments with its own codec, whichever it was given.
	info.Codec = entryCodecID
	writer, reused, err := f.start(info)
	if err != nil {
		// raft-wal only logs the failure of a rotation.
		return nil, f.state.fault.raise(fmt.Errorf("create a log segment: %w", err))
	}
	if err = errors.Join(durable.Sync(f.path(info)), durable.Sync(f.state.dir)); err == nil {
		err = f.state.update(func(state *storedState) { state.Witness = &witness{Segment: info.ID, Reused: reused} })
	}
	if err != nil {
		return nil, errors.Join(f.state.fault.raise(err), writer.Close())
	}
	writer = &leanWriter{info: info, open: f.Open, writer: writer, reader: writer}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.made[info.ID] = writer
	return writer, nil
}

func (f *filer) start(info types.SegmentInfo) (writer types.SegmentWriter, reused bool, err error) {
	if reused, err = f.spares.claim(f.path(info), info); reused {
		writer, err = f.reuser.Create(info)
	} else if err == nil {
		writer, err = f.Filer.Create(info)
	}
	return writer, reused, err
}

// Delete leaves a segment for sweep. raft-wal calls it with appends locked out, and removing a file can
// take as long as fifty syncs.
func (f *filer) Delete(baseIndex, id uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.doomed = append(f.doomed, types.SegmentInfo{BaseIndex: baseIndex, ID: id})
	return nil
}

// sweep disposes of the deleted segments' files. One that stays is deleted again when the log is next opened.
func (f *filer) sweep(logger *slog.Logger) {
	f.mu.Lock()
	doomed := f.doomed
	f.doomed = nil
	f.mu.Unlock()
	for _, info := range doomed {
		if err := f.dispose(info); err != nil {
			logger.Warn("cannot remove an old segment of the raft log", "segment", segment.FileName(info), "error", err)
		}
	}
}

func (f *filer) dispose(info types.SegmentInfo) error {
	f.mu.Lock()
	writer := f.made[info.ID]
	delete(f.made, info.ID)
	f.mu.Unlock()
	// What the file held in an earlier life comes before its base.
	if writer != nil && f.spares.keep(f.path(info), max(info.BaseIndex, writer.LastIndex())) {
		return nil
	}
	return f.Filer.Delete(info.BaseIndex, info.ID)
}

// close gives back the space that the log no longer needs.
func (f *filer) close(logger *slog.Logger) {
	f.sweep(logger)
	if err := RemoveSpares(f.state.dir); err != nil {
		logger.Warn("cannot remove a spare file of the raft log", "error", err)
	}
}
