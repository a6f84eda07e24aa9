package raftgroup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft-wal/segment"
)

// The layout of a raft-wal segment: a header, then aligned frames. Each batch of entries ends in a
// commit frame, which holds the checksum of all since the last one.
const (
	walHeaderBytes = 32
	walFrameBytes  = 8
)

// auditTail readies the log's last segment for raft-wal, which on its own would:
//
//   - take any unreadable frame for the end of the log, and drop the batches after it;
//   - replace a missing file with an empty one;
//   - leave a torn batch in place, for later writes to run into;
//   - take what a reused file held before for more of the log;
//   - serve entries that were written, but not synced, before the process died;
//   - refuse every append, if it stopped between filling a segment and starting the next.
//
// One loss cannot be told from a torn write: damage to the very last batch, after a crash. It is logged.
func auditTail(file *stateFile, logger *slog.Logger) error {
	state := file.current()
	if len(state.Segments) == 0 {
		return nil
	}
	tail := state.Segments[len(state.Segments)-1]
	witnessed := state.Witness != nil && state.Witness.Segment == tail.ID
	name := segment.FileName(tail.info())
	path := filepath.Join(file.dir, name)
	if !witnessed {
		// Nothing is written to a segment before its witness, so raft-wal may as well make it again.
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: log segment %s is missing", ErrDamaged, name)
	}
	if err != nil {
		return err
	}

	if len(data) < int(tail.SizeLimit) {
		return fmt.Errorf("%w: log segment %s is shorter than it was made", ErrDamaged, name)
	}

	sound := soundPrefix(data, state.Salt, tail.Base)
	next := tail.Base + sound.entries
	rest := data[sound.bytes:]
	var latest uint64
	blank := isZero(rest)
	if !blank {
		latest = latestBatch(rest, state.Salt, next)
	}
	// A later batch would not have been written unless the one at next had been synced.
	if state.Witness.Through >= next || latest > next {
		return fmt.Errorf("%w: log segment %s is unreadable from entry %d, which was synced", ErrDamaged, name, next)
	}
	if !blank && (!state.Witness.Reused || latest == next || !isZero(rest[:min(len(rest), walFrameBytes)])) {
		logger.Warn("dropping an incomplete write from the end of the raft log", "segment", name, "entry", next)
	}
	if blank {
		data = data[:sound.bytes]
	} else {
		clear(rest)
	}
	// After a failed sync the kernel may take the last batch for written, so syncing again is not enough.
	from := sound.lastBatch
	if state.Witness.Through == next-1 {
		from = sound.bytes
	}
	if err := overwriteAndSync(path, data[from:], from); err != nil {
		return err
	}
	if sound.indexStart == 0 {
		return nil
	}
	return file.update(func(state *storedState) {
		tail.Sealed, tail.Max, tail.IndexStart = true, next-1, sound.indexStart
		state.Segments[len(state.Segments)-1] = tail
		state.Segments = append(state.Segments, storedSegment{ID: state.NextSegment, Base: next, Min: next, SizeLimit: tail.SizeLimit})
		state.NextSegment++
	})
}

// prefix describes the whole batches at the start of a segment.
type prefix struct {
	bytes   int64
	entries uint64
	// lastBatch is where the last of them starts.
	lastBatch int64
	// indexStart locates the index that ends a full segment.
	indexStart uint64
}

// soundPrefix takes only the entries from base on, in order, and an index of just those. A reused file may
// have an old batch exactly where the log ends.
func soundPrefix(data []byte, salt uint32, base uint64) prefix {
	var (
		sound, seen prefix
		offsets     []byte
	)
	for at := int64(walHeaderBytes); at+walFrameBytes <= int64(len(data)); {
		kind, value := data[at], binary.LittleEndian.Uint32(data[at+4:])
		body := at + walFrameBytes
		payload := data[body:min(body+int64(value), int64(len(data)))]
		switch {
		case kind == segment.FrameEntry && entryIntact(salt, payload) && entryIndex(payload) == base+seen.entries:
			seen.entries, offsets = seen.entries+1, binary.LittleEndian.AppendUint32(offsets, uint32(at))
		case kind == segment.FrameIndex && bytes.Equal(payload, offsets):
			seen.indexStart = uint64(body)
		case kind == segment.FrameCommit && seen != sound && crc32.Checksum(data[sound.bytes:at], castagnoli) == value:
			seen.lastBatch, seen.bytes, value = sound.bytes, body, 0
			if sound = seen; sound.indexStart > 0 {
				return sound
			}
		default:
			return sound
		}
		at = body + (int64(value)+walFrameBytes-1)/walFrameBytes*walFrameBytes
	}
	return sound
}

// latestBatch returns where the latest batch starts that has an entry in data, if that is at index or
// after, and otherwise zero.
func latestBatch(data []byte, salt uint32, index uint64) (latest uint64) {
	for ; len(data) >= walFrameBytes+entryHeaderBytes; data = data[walFrameBytes:] {
		length, body := int64(binary.LittleEndian.Uint32(data[4:])), data[walFrameBytes:]
		if binary.LittleEndian.Uint32(data) != uint32(segment.FrameEntry) || length > int64(len(body)) {
			continue
		}
		// The cheap test comes first, so that look-alikes in a user's data cost little.
		if batch := entryBatch(body); batch > latest && batch >= index && batch-index < 1<<32 && entryIntact(salt, body[:length]) {
			latest = batch
		}
	}
	return latest
}

func isZero(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }

func overwriteAndSync(path string, data []byte, offset int64) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(data, offset)
	return errors.Join(err, file.Sync(), file.Close())
}
