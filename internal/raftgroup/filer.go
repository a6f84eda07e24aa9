package raftgroup

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"

	"github.com/hashicorp/raft-wal/segment"
	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/durable"
)

// filer makes a new segment durable, and witnesses it, before anything is written there.
type filer struct {
	*segment.Filer
	reuser *segment.Filer
	state  *stateFile
	spares spares

	mu sync.Mutex
	// made has the segments that this filer created, by id. Only of those does it know every entry.
	made map[uint64]madeSegment
	// doomed has the segments that raft-wal has let go of.
	doomed []types.SegmentInfo
}

type madeSegment struct {
	writer    types.SegmentWriter
	sizeLimit uint32
}

func newFiler(state *stateFile, vfs types.VFS) *filer {
	return &filer{
		Filer: segment.NewFiler(state.dir, vfs), reuser: segment.NewFiler(state.dir, reusing{vfs}),
		state: state, made: make(map[uint64]madeSegment),
	}
}

func (f *filer) path(info types.SegmentInfo) string {
	return filepath.Join(f.state.dir, segment.FileName(info))
}

func (f *filer) Create(info types.SegmentInfo) (types.SegmentWriter, error) {
	// raft-wal labels new segments with its own codec, whichever it was given.
	info.Codec = entryCodecID
	writer, err := f.start(info)
	if err != nil {
		// raft-wal only logs the failure of a rotation.
		return nil, f.state.fault.raise(fmt.Errorf("create a log segment: %w", err))
	}
	if err = errors.Join(durable.Sync(f.path(info)), durable.Sync(f.state.dir)); err == nil {
		err = f.state.update(func(state *storedState) { state.Witness = &witness{Segment: info.ID} })
	}
	if err != nil {
		return nil, errors.Join(f.state.fault.raise(err), writer.Close())
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.made[info.ID] = madeSegment{writer, info.SizeLimit}
	return writer, nil
}

func (f *filer) start(info types.SegmentInfo) (types.SegmentWriter, error) {
	switch reused, err := f.spares.claim(f.path(info), info.BaseIndex); {
	case err != nil:
		return nil, err
	case reused:
		return f.reuser.Create(info)
	default:
		return f.Filer.Create(info)
	}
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
	made, known := f.made[info.ID]
	delete(f.made, info.ID)
	f.mu.Unlock()
	if known {
		// What the file held in an earlier life comes before its base.
		if kept, err := f.spares.keep(f.path(info), max(info.BaseIndex, made.writer.LastIndex()), made.sizeLimit); kept || err != nil {
			return err
		}
	}
	return f.Filer.Delete(info.BaseIndex, info.ID)
}

// close gives back the space that the log no longer needs.
func (f *filer) close(logger *slog.Logger) {
	f.sweep(logger)
	if err := f.spares.discard(); err != nil {
		logger.Warn("cannot remove a spare file of the raft log", "error", err)
	}
}
