package raftgroup

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/metadata"
)

// storedState is everything about a replica but its entries and its snapshot.
type storedState struct {
	// Salt seeds the checksums of entries, so that a user's data cannot pass for one.
	Salt uint32 `cbor:"1,keyasint"`
	// Stable holds raft's term and vote.
	Stable      map[string][]byte `cbor:"2,keyasint"`
	NextSegment uint64            `cbor:"3,keyasint"`
	Segments    []storedSegment   `cbor:"4,keyasint"`
	Witness     *witness          `cbor:"5,keyasint,omitempty"`
	// Admitted is what Prepare was given.
	Admitted metadata.Position `cbor:"6,keyasint,omitempty"`
}

type storedSegment struct {
	ID         uint64 `cbor:"1,keyasint"`
	Base       uint64 `cbor:"2,keyasint"`
	Min        uint64 `cbor:"3,keyasint"`
	Max        uint64 `cbor:"4,keyasint"`
	IndexStart uint64 `cbor:"5,keyasint"`
	SizeLimit  uint32 `cbor:"6,keyasint"`
	Sealed     bool   `cbor:"7,keyasint"`
}

func (s storedSegment) info() types.SegmentInfo {
	info := types.SegmentInfo{ID: s.ID, BaseIndex: s.Base, MinIndex: s.Min, MaxIndex: s.Max, IndexStart: s.IndexStart, SizeLimit: s.SizeLimit, Codec: entryCodecID}
	if s.Sealed {
		info.SealTime = time.Unix(1, 0) // raft-wal asks only whether it is set.
	}
	return info
}

// witness says that a segment's file exists, and holds the entries up to Through at least. It tells
// a loss from a write that a crash interrupted.
type witness struct {
	Segment uint64 `cbor:"1,keyasint"`
	Through uint64 `cbor:"2,keyasint"`
	// Reused says that the file was a spare, and so has old bytes after the end of the log.
	Reused bool `cbor:"3,keyasint,omitempty"`
}

// stateFile is raft-wal's MetaStore. It stands in for the stock one, which has no checksum.
type stateFile struct {
	dir   string
	fault *fault

	mu    sync.Mutex
	state storedState
}

func openStateFile(dir string, fault *fault) (*stateFile, error) {
	f := &stateFile{dir: dir, fault: fault}
	data, err := os.ReadFile(filepath.Join(dir, stateName))
	if err == nil {
		if f.state, err = readRecord[storedState](bytes.NewReader(data)); err != nil {
			return nil, fmt.Errorf("read the state file: %w", err)
		}
		return f, nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		if entry.Name() == snapshotName || filepath.Ext(entry.Name()) == logSuffix {
			return nil, fmt.Errorf("%w: %s is there but the state file is missing", ErrDamaged, entry.Name())
		}
	}
	f.state = storedState{Salt: rand.Uint32(), Stable: map[string][]byte{}}
	return f, nil
}

func (f *stateFile) current() storedState {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.state
}

// update durably replaces the state with an edited copy. A failure is fatal for the replica.
func (f *stateFile) update(edit func(*storedState)) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.fault.Err(); err != nil {
		return err
	}
	next := f.state
	next.Stable, next.Segments = maps.Clone(next.Stable), slices.Clone(next.Segments)
	edit(&next)
	if err := f.write(next); err != nil {
		return f.fault.raise(fmt.Errorf("write the state file: %w", err))
	}
	f.state = next
	return nil
}

func (f *stateFile) write(state storedState) (err error) {
	file, err := newDraft(f.dir, stateName)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.abandon()) }()
	if err := writeRecord(file, state); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return file.publish()
}

func (f *stateFile) Load(string) (types.PersistentState, error) {
	state := f.current()
	loaded := types.PersistentState{NextSegmentID: state.NextSegment}
	for _, segment := range state.Segments {
		loaded.Segments = append(loaded.Segments, segment.info())
	}
	return loaded, nil
}

func (f *stateFile) CommitState(committed types.PersistentState) error {
	return f.update(func(state *storedState) {
		state.NextSegment, state.Segments = committed.NextSegmentID, nil
		for _, s := range committed.Segments {
			state.Segments = append(state.Segments, storedSegment{
				ID: s.ID, Base: s.BaseIndex, Min: s.MinIndex, Max: s.MaxIndex,
				IndexStart: s.IndexStart, SizeLimit: s.SizeLimit, Sealed: !s.SealTime.IsZero(),
			})
		}
	})
}

func (f *stateFile) GetStable(key []byte) ([]byte, error) {
	return f.current().Stable[string(key)], nil
}

func (f *stateFile) SetStable(key, value []byte) error {
	if bytes.Equal(f.current().Stable[string(key)], value) {
		return nil
	}
	return f.update(func(state *storedState) { state.Stable[string(key)] = slices.Clone(value) })
}

func (f *stateFile) Close() error { return nil }
