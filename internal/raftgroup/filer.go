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
	state *stateFile

	mu sync.Mutex
	// doomed has the segments that raft-wal has let go of.
	doomed []types.SegmentInfo
}

func (f *filer) Create(info types.SegmentInfo) (types.SegmentWriter, error) {
	// raft-wal labels new segments with its own codec, whichever it was given.
	info.Codec = entryCodecID
	writer, err := f.Filer.Create(info)
	if err != nil {
		// raft-wal only logs the failure of a rotation.
		return nil, f.state.fault.raise(fmt.Errorf("create a log segment: %w", err))
	}
	if err = errors.Join(durable.Sync(filepath.Join(f.state.dir, segment.FileName(info))), durable.Sync(f.state.dir)); err == nil {
		err = f.state.update(func(state *storedState) { state.Witness = &witness{Segment: info.ID} })
	}
	if err != nil {
		return nil, errors.Join(f.state.fault.raise(err), writer.Close())
	}
	return writer, nil
}

// Delete leaves a segment for sweep. raft-wal calls it with appends locked out, and removing a file can
// take as long as fifty syncs.
func (f *filer) Delete(baseIndex, id uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.doomed = append(f.doomed, types.SegmentInfo{BaseIndex: baseIndex, ID: id})
	return nil
}

// sweep removes the deleted segments' files. One that stays is deleted again when the log is next opened.
func (f *filer) sweep(logger *slog.Logger) {
	f.mu.Lock()
	doomed := f.doomed
	f.doomed = nil
	f.mu.Unlock()
	for _, info := range doomed {
		if err := f.Filer.Delete(info.BaseIndex, info.ID); err != nil {
			logger.Warn("cannot remove an old segment of the raft log", "segment", segment.FileName(info), "error", err)
		}
	}
}
