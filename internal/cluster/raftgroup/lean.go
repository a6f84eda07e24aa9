package raftgroup

import (
	"sync"

	"github.com/hashicorp/raft-wal/types"
)

// largeAppendBytes is the size of a batch whose buffer is worth the opening of a file.
const largeAppendBytes = 1 << 20

// leanWriter lets go of raft-wal's buffer once a log file is full. raft-wal goes on reading a full file
// through its writer, whose buffer is up to twice the largest batch, so each file of a log of large
// values would hold more memory than disk.
type leanWriter struct {
	info types.SegmentInfo
	open func(types.SegmentInfo) (types.SegmentReader, error)

	// raft-wal makes one call that writes at a time, so mu only keeps reads from the swap.
	mu sync.RWMutex
	// writer is nil once reader has taken its place. info then has the index's place and the last entry.
	writer types.SegmentWriter
	reader types.SegmentReader
	large  bool
}

func (w *leanWriter) Append(entries []types.LogEntry) error {
	if w.writer == nil {
		return types.ErrSealed
	}
	size := 0
	for _, entry := range entries {
		size += len(entry.Data)
	}
	w.large = w.large || size > largeAppendBytes
	return w.writer.Append(entries)
}

// Sealed is asked after each append.
func (w *leanWriter) Sealed() (bool, uint64, error) {
	if w.writer == nil {
		return true, w.info.IndexStart, nil
	}
	sealed, indexStart, err := w.writer.Sealed()
	if err != nil || !sealed || !w.large {
		return sealed, indexStart, err
	}
	info := w.info
	info.IndexStart, info.MaxIndex = indexStart, w.writer.LastIndex()
	reader, err := w.open(info)
	if err != nil {
		// The writer can go on serving reads, which only costs memory.
		return true, indexStart, nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	err = w.writer.Close()
	w.info, w.writer, w.reader = info, nil, reader
	return true, indexStart, err
}

func (w *leanWriter) ForceSeal() (uint64, error) {
	if w.writer == nil {
		return w.info.IndexStart, nil
	}
	return w.writer.ForceSeal()
}

func (w *leanWriter) LastIndex() uint64 {
	w.mu.RLock()
	defer w.mu.RUnlock()
	if w.writer == nil {
		return w.info.MaxIndex
	}
	return w.writer.LastIndex()
}

func (w *leanWriter) GetLog(index uint64) (*types.PooledBuffer, error) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	return w.reader.GetLog(index)
}

func (w *leanWriter) Close() error {
	w.mu.RLock()
	defer w.mu.RUnlock()
	return w.reader.Close()
}
