package raftgroup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/hashicorp/raft-wal/segment"

	"github.com/spillway-db/spillway/internal/base/pagecache"
)

const (
	firstScrubRead = 64 << 10
	// stillLimit bounds how long Mend holds writes back.
	stillLimit = 2 * time.Second
)

// Scrub reads the replica's files back from the disk, and fails with ErrDamaged if they do not hold what was
// written. That does not stop the replica. It calls pace with the size of each read, and gives up if that fails.
func (r *Replica) Scrub(pace func(bytes int64) error) error {
	if err := r.log.state.scrub(); err != nil {
		return fmt.Errorf("the state file in %s: %w", r.log.state.dir, asDamage(err))
	}
	if err := r.snapshots.scrub(pace); err != nil {
		return fmt.Errorf("the snapshot in %s: %w", r.log.state.dir, asDamage(err))
	}
	return r.log.scrub(pace)
}

// pacedFile reads a file from the disk, and not from the kernel's cache.
type pacedFile struct {
	file   *os.File
	offset int64
	pace   func(bytes int64) error
}

func (f *pacedFile) Read(p []byte) (int, error) {
	pagecache.Drop(f.file, f.offset, int64(len(p)))
	n, err := f.file.Read(p)
	if f.offset += int64(n); err == nil {
		err = f.pace(int64(n))
	}
	return n, err
}

func readPaced(path string, pace func(int64) error, read func(*pacedFile) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(read(&pacedFile{file: file, pace: pace}), file.Close())
}

func unpaced(int64) error { return nil }

func (f *stateFile) scrub() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return readPaced(filepath.Join(f.dir, stateName), unpaced, func(file *pacedFile) error {
		stored, err := readRecord[storedState](file)
		if err == nil && (stored.Salt != f.state.Salt || !slices.Equal(stored.Segments, f.state.Segments) || !maps.EqualFunc(stored.Stable, f.state.Stable, bytes.Equal)) {
			return fmt.Errorf("%w: it is not the one that was last written", ErrDamaged)
		}
		return err
	})
}

func (s *snapshotStore) scrub(pace func(int64) error) error {
	latest := s.latest.Load()
	if latest.Index == 0 {
		return nil
	}
	return readPaced(filepath.Join(s.dir, snapshotName), pace, func(file *pacedFile) error {
		header, err := readRecord[snapshotHeader](file)
		if err != nil {
			return err
		}
		if header.Index < latest.Index {
			return fmt.Errorf("%w: it is older than the one that was last written", ErrDamaged)
		}
		return copyChunks(io.Discard, file)
	})
}

func (s *logStore) scrub(pace func(int64) error) error {
	s.writing.Lock()
	state := s.state.current()
	_, last := s.bounds()
	s.writing.Unlock()
	for _, stored := range state.Segments {
		through := stored.Max
		if !stored.Sealed {
			// Until its witness is there, the file need not be.
			if through = last; state.Witness == nil || state.Witness.Segment != stored.ID {
				continue
			}
		}
		path := filepath.Join(s.state.dir, segment.FileName(stored.info()))
		err := readPaced(path, pace, func(file *pacedFile) error { return scrubSegment(file, state.Salt, stored, through) })
		// A segment leaves the state before its file is deleted or used again.
		if err != nil && slices.ContainsFunc(s.state.current().Segments, func(now storedSegment) bool { return now.ID == stored.ID }) {
			return fmt.Errorf("%s: %w", path, asDamage(err))
		}
	}
	return nil
}

// scrubSegment reads ever more of a file until it has seen the entry through, since most of an idle log's
// last file is unused.
func scrubSegment(file *pacedFile, salt uint32, stored storedSegment, through uint64) error {
	info, err := file.file.Stat()
	if err != nil {
		return err
	}
	if !stored.Sealed && info.Size() < int64(stored.SizeLimit) {
		return fmt.Errorf("%w: it is shorter than it was made", ErrDamaged)
	}
	var data []byte
	for {
		sound := soundPrefix(data, salt, stored.Base)
		if stored.Base+sound.entries > through && (!stored.Sealed || sound.indexStart == stored.IndexStart) {
			return nil
		}
		more := int(min(max(int64(len(data)), firstScrubRead), info.Size()-int64(len(data))))
		if more == 0 {
			return fmt.Errorf("%w: it is unreadable from entry %d", ErrDamaged, stored.Base+sound.entries)
		}
		data = slices.Grow(data, more)[:len(data)+more]
		if _, err := io.ReadFull(file, data[len(data)-more:]); err != nil {
			return err
		}
	}
}

// Mend writes a damaged replica's files afresh from what it holds in memory: its state, and a snapshot that
// takes the place of the log. It fails with ErrDamaged if some damage is left.
func (r *Replica) Mend(ctx context.Context) error {
	// A failure to write the state stops the replica, so that is risked only if the file is lost anyway.
	if errors.Is(asDamage(r.log.state.scrub()), ErrDamaged) {
		if err := makeDir(r.log.state.dir); err != nil {
			return err
		}
		if err := r.log.state.update(func(*storedState) {}); err != nil {
			return err
		}
	}
	err := r.Scrub(unpaced)
	for _, step := range []func(context.Context) error{r.supersedeLog, r.supersedeStillLog} {
		if !errors.Is(err, ErrDamaged) {
			break
		}
		failed := step(ctx)
		if err = r.Scrub(unpaced); err != nil {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// supersedeLog takes a snapshot, and deletes every entry that it covers.
func (r *Replica) supersedeLog(ctx context.Context) error {
	if err := r.TakeSnapshot(ctx); err != nil {
		return err
	}
	if err := r.snapshotting.turn.acquire(ctx); err != nil {
		return err
	}
	defer r.snapshotting.turn.release()
	// The log is all that is left of whatever a snapshot that cannot be read covers.
	if err := r.snapshots.scrub(unpaced); err != nil {
		return err
	}
	first, last := r.log.bounds()
	if through := min(last, r.snapshots.latest.Load().Index); first > 0 && first <= through {
		return r.log.DeleteRange(first, through)
	}
	return nil
}

// supersedeStillLog holds a leader's proposals back meanwhile, since the file in use can go only if no entry
// follows the snapshot.
func (r *Replica) supersedeStillLog(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, stillLimit)
	defer cancel()
	r.handover.Lock()
	defer r.handover.Unlock()
	if err := r.barrier(); err != nil {
		return err
	}
	return r.supersedeLog(ctx)
}

// Condemn stops the replica as if it had itself run into the damage that Scrub found.
func (r *Replica) Condemn(damage error) {
	_ = r.fault.raise(damage) // It returns its argument.
}
