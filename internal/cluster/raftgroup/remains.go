package raftgroup

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/metadata"
)

// Remains is what can still be read of a stopped replica. Reading it changes no file.
type Remains struct {
	// Snapshot is nil if there is none, or it is damaged.
	Snapshot *StoredSnapshot
	// Entries ascend. Those that are damaged are left out.
	Entries []Entry
	// Whole says that the end of the log is intact, so that no entry after the last has been lost.
	Whole bool
	// Damage describes what could not be read.
	Damage []string
}

// StoredSnapshot is a snapshot file whose checksums have been verified.
type StoredSnapshot struct {
	metadata.Position
	voters []metadata.NodeID
	path   string
}

// ReadRemains reads a replica's directory. Damage is described in the result, and is no error.
func ReadRemains(dir string) (*Remains, error) {
	r := &Remains{}
	state, err := r.readState(dir)
	if err != nil {
		return nil, err
	}
	snapshotted, err := r.readSnapshot(filepath.Join(dir, snapshotName))
	if err != nil {
		return nil, err
	}
	logged, err := r.readLog(dir, state)
	if err != nil {
		return nil, err
	}
	r.squareWithSnapshot()
	if reached := max(snapshotted, logged); r.Last().Index < reached {
		r.Whole = false
		r.note("%s once reached entry %d, and is readable only up to %d", dir, reached, r.Last().Index)
	}
	// A deletion that was cut short may have taken any of the files.
	if _, err := os.Stat(filepath.Join(dir, destroyedName)); err == nil {
		r.Whole = false
	}
	return r, nil
}

func (r *Remains) note(format string, args ...any) {
	r.Damage = append(r.Damage, fmt.Sprintf(format, args...))
}

func isUnreadable(err error) bool { return errors.Is(err, ErrDamaged) || errors.Is(err, syscall.EIO) }

// readState returns nil if the state file is of no use. The log can be read without it.
func (r *Remains) readState(dir string) (*storedState, error) {
	path := filepath.Join(dir, stateName)
	var state storedState
	data, err := os.ReadFile(path)
	if err == nil {
		state, err = readRecord[storedState](bytes.NewReader(data))
	}
	if isUnreadable(err) || errors.Is(err, fs.ErrNotExist) {
		r.note("%s is missing or damaged", path)
		return nil, nil
	}
	return &state, err
}

// readSnapshot returns the index that the snapshot claims, even if the rest of it is damaged.
func (r *Remains) readSnapshot(path string) (uint64, error) {
	header, err := restoreFile(path, func(io.Reader) error { return nil })
	switch {
	case err == nil:
		r.Snapshot = &StoredSnapshot{metadata.Position{Index: header.Index, Term: header.Term}, votersIn(header.Configuration), path}
	case isUnreadable(err):
		r.note("%s is damaged", path)
	case !errors.Is(err, fs.ErrNotExist):
		return 0, err
	}
	return header.Index, nil
}

// Restore passes the machine's state to restore, as Machine.Restore would get it.
func (s *StoredSnapshot) Restore(restore func(io.Reader) error) error {
	if _, err := restoreFile(s.path, restore); err != nil {
		return fmt.Errorf("read %s: %w", s.path, err)
	}
	return nil
}

func restoreFile(path string, restore func(io.Reader) error) (header snapshotHeader, err error) {
	file, err := os.Open(path)
	if err != nil {
		return header, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if header, err = readRecord[snapshotHeader](file); err != nil {
		return header, err
	}
	stream := &chunkReader{r: file}
	if _, err = readRecord[machineHeader](stream); err == nil {
		err = restore(stream)
	}
	if err == nil {
		_, err = io.Copy(io.Discard, stream)
	}
	return header, err
}

// squareWithSnapshot deals with a log that a snapshot from the leader has superseded.
func (r *Remains) squareWithSnapshot() {
	if r.Snapshot == nil || len(r.Entries) == 0 {
		return
	}
	at, found := find(r.Entries, r.Snapshot.Index)
	if found && r.Entries[at].Term != r.Snapshot.Term {
		r.Entries = nil
	} else if at == len(r.Entries) && r.Entries[at-1].Term != r.Snapshot.Term {
		for i := range r.Entries {
			r.Entries[i].Unsure = true
		}
	}
}

// Last returns the position of the last entry, or of the snapshot if that is later.
func (r *Remains) Last() metadata.Position { return r.lastOf(func(Entry) bool { return true }) }

func (r *Remains) lastOf(counts func(Entry) bool) (last metadata.Position) {
	if r.Snapshot != nil {
		last = r.Snapshot.Position
	}
	for _, entry := range slices.Backward(r.Entries) {
		if entry.Index > last.Index && counts(entry) {
			return entry.Position
		}
	}
	return last
}

// Reaches reports whether the log goes as far as a position, or has gone on without it under a later leader.
// The empty entries of later terms do not count, since an older copy adds those by being started.
func (r *Remains) Reaches(mark metadata.Position) bool {
	return !before(r.lastOf(func(e Entry) bool { return e.Command || e.Term <= mark.Term }), mark)
}

// Voters returns those of the latest configuration that can be read.
func (r *Remains) Voters() (voters []metadata.NodeID) {
	var after uint64
	if r.Snapshot != nil {
		after, voters = r.Snapshot.Index, r.Snapshot.voters
	}
	for _, entry := range r.Entries {
		if entry.Index > after && entry.voters != nil {
			voters = entry.voters
		}
	}
	return voters
}

func votersIn(configuration []byte) (voters []metadata.NodeID) {
	for _, server := range raft.DecodeConfiguration(configuration).Servers {
		if server.Suffrage == raft.Voter {
			voters = append(voters, metadata.NodeID(server.ID))
		}
	}
	return voters
}
