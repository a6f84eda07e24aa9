package raftgroup

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	wal "github.com/hashicorp/raft-wal"
	"github.com/hashicorp/raft-wal/types"
)

// logStore is raft's LogStore and StableStore: raft-wal, with checksums and a cache, and stopped for
// good by its first failure.
//
// raft panics when it cannot read a committed entry or save its term. So those methods raise the
// fault, and then end the calling goroutine. raft's deferred calls answer whoever was waiting on it.
type logStore struct {
	wal    *wal.WAL
	state  *stateFile
	codec  *entryCodec
	filer  *filer
	logger *slog.Logger
	fault  *fault

	// writing serializes changes.
	writing sync.Mutex
	// appending is when the append in progress began, or nil.
	appending atomic.Pointer[time.Time]
	// files keeps readers off the segments that a deletion closes.
	files  sync.RWMutex
	closed bool

	mu sync.Mutex
	// first and last are zero when the log is empty.
	first, last uint64
	recent      recentEntries
	// phantoms are the indexes after a snapshot that raft believes to be in the log. See install.
	phantoms struct{ after, through uint64 }
}

var (
	_ raft.MonotonicLogStore = (*logStore)(nil)

	errLogClosed = errors.New("the raft log is closed")
)

func openLogStore(dir string, segmentBytes int, vfs types.VFS, fault *fault, logger *slog.Logger) (*logStore, error) {
	state, err := openStateFile(dir, fault)
	if err != nil {
		return nil, err
	}
	if err := auditTail(state, logger); err != nil {
		return nil, err
	}
	s := &logStore{state: state, codec: &entryCodec{salt: state.current().Salt}, fault: fault, logger: logger}
	s.filer = newFiler(state, vfs, segmentBytes)
	defer s.filer.sweep(logger)
	s.recent.limitBytes = min(segmentBytes, maxRecentBytes)
	s.wal, err = wal.Open(dir,
		wal.WithMetaStore(state),
		wal.WithSegmentFiler(s.filer),
		wal.WithCodec(s.codec),
		wal.WithSegmentSize(segmentBytes),
		wal.WithLogger(newLibraryLogger(logger)))
	if err != nil {
		return nil, asDamage(err)
	}
	if err := s.loadBounds(); err != nil {
		return nil, errors.Join(err, s.wal.Close())
	}
	return s, nil
}

func (s *logStore) loadBounds() error {
	first, errFirst := s.wal.FirstIndex()
	last, errLast := s.wal.LastIndex()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.first, s.last = first, last
	s.recent.keep(first, last)
	return errors.Join(errFirst, errLast)
}

func (s *logStore) bounds() (first, last uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.first, s.last
}

func (s *logStore) FirstIndex() (uint64, error) {
	first, _ := s.bounds()
	return first, nil
}

func (s *logStore) LastIndex() (uint64, error) {
	_, last := s.bounds()
	return last, nil
}

func (s *logStore) IsMonotonic() bool { return true }

func (s *logStore) GetLog(index uint64, entry *raft.Log) error {
	err := s.read(index, entry)
	if err != nil && s.fault.Err() != nil {
		runtime.Goexit()
	}
	return err
}

func (s *logStore) read(index uint64, entry *raft.Log) error {
	if s.readRecent(index, entry) {
		return nil
	}
	s.files.RLock()
	defer s.files.RUnlock()
	if s.closed {
		return errLogClosed
	}
	if first, last := s.bounds(); index == 0 || index < first || index > last {
		return raft.ErrLogNotFound
	}
	err := s.wal.GetLog(index, entry)
	if err == nil && entry.Index != index {
		err = fmt.Errorf("%w: entry %d is in its place", ErrDamaged, entry.Index)
	}
	if err != nil {
		return s.fault.raise(fmt.Errorf("read log entry %d: %w", index, asDamage(err)))
	}
	return nil
}

// asDamage marks the ways in which raft-wal fails to read a file that is spoiled, short or gone.
func asDamage(err error) error {
	for _, sign := range []error{types.ErrCorrupt, types.ErrNotFound, io.EOF, io.ErrUnexpectedEOF, io.ErrShortBuffer, os.ErrNotExist, syscall.EIO} {
		if errors.Is(err, sign) {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
	}
	return err
}

func (s *logStore) readRecent(index uint64, entry *raft.Log) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if index > s.phantoms.after && index <= s.phantoms.through {
		*entry = raft.Log{Index: index, Type: raft.LogNoop}
		return true
	}
	return s.recent.get(index, entry)
}

// holds reports whether the log has the entry of that index and term.
func (s *logStore) holds(index, term uint64) (bool, error) {
	var entry raft.Log
	err := s.read(index, &entry)
	if errors.Is(err, raft.ErrLogNotFound) {
		return false, nil
	}
	return err == nil && entry.Term == term, err
}

// setPhantoms has a range of missing entries read as being of term zero, until the next append.
func (s *logStore) setPhantoms(after, through uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.phantoms.after, s.phantoms.through = after, through
}

func (s *logStore) recentCount() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.recent.entries)
}

func (s *logStore) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *logStore) StoreLogs(entries []*raft.Log) error {
	s.appending.Store(new(time.Now()))
	defer s.appending.Store(nil)
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.fault.Err(); err != nil || len(entries) == 0 {
		return err
	}
	s.codec.begin(entries[0].Index)
	if err := s.wal.StoreLogs(entries); err != nil {
		return s.fault.raise(fmt.Errorf("append to the log: %w", err))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.first == 0 {
		s.first = entries[0].Index
	}
	s.last = entries[len(entries)-1].Index
	s.phantoms.through = 0
	s.recent.add(entries)
	return nil
}

// hungAfter is how long an append may take before its disk counts as hung.
const hungAfter = 5 * time.Second

func (s *logStore) hung() bool {
	began := s.appending.Load()
	return began != nil && time.Since(*began) > hungAfter
}

func (s *logStore) DeleteRange(from, through uint64) error {
	defer s.filer.sweep(s.logger)
	s.writing.Lock()
	defer s.writing.Unlock()
	if _, last := s.bounds(); s.fault.Err() != nil || last == 0 {
		return s.fault.Err()
	}
	s.files.Lock()
	defer s.files.Unlock()
	if err := errors.Join(s.wal.DeleteRange(from, through), s.loadBounds()); err != nil {
		return s.fault.raise(fmt.Errorf("trim the log: %w", err))
	}
	return nil
}

// follow makes sure that the log carries on from the snapshot at index and term.
func (s *logStore) follow(index, term uint64) error {
	first, last := s.bounds()
	segments := s.state.current().Segments
	switch {
	case first == index+1:
		return nil
	case last == 0 && (index > 0 || segments[0].Base == 1):
		// The log is new, or an install has cleared it.
		return nil
	case last == 0 || first > index:
		return fmt.Errorf("%w: the entries after %d are in neither the log nor a snapshot", ErrDamaged, index)
	}
	if held, err := s.holds(index, term); held || err != nil {
		return err
	}
	// A crash came between installing the snapshot and clearing the log that it supersedes.
	return s.DeleteRange(first, last)
}

func (s *logStore) Get(key []byte) ([]byte, error)       { return s.wal.Get(key) }
func (s *logStore) GetUint64(key []byte) (uint64, error) { return s.wal.GetUint64(key) }
func (s *logStore) Set(key, value []byte) error          { return s.wal.Set(key, value) }

func (s *logStore) SetUint64(key []byte, value uint64) error {
	err := s.wal.SetUint64(key, value)
	if err != nil && s.fault.Err() != nil {
		runtime.Goexit()
	}
	return err
}

// Close witnesses the end of the log, so that the next Open takes no damage for a torn write.
func (s *logStore) Close() error {
	defer s.filer.close(s.logger)
	s.writing.Lock()
	defer s.writing.Unlock()
	s.files.Lock()
	defer s.files.Unlock()
	s.closed = true
	if err := s.wal.Close(); err != nil {
		return err
	}
	if _, last := s.bounds(); s.fault.Err() == nil {
		return s.state.update(func(state *storedState) {
			state.Witness = &witness{Segment: state.Witness.Segment, Through: last, Reused: state.Witness.Reused}
		})
	}
	return nil
}
