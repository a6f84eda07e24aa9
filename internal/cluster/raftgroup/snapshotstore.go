package raftgroup

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// snapshotHeader starts a snapshot file. The machine's state follows as a chunked stream, whose
// checksums stay with it from the replica that wrote it to every one that restores it.
type snapshotHeader struct {
	Index              uint64 `cbor:"1,keyasint"`
	Term               uint64 `cbor:"2,keyasint"`
	Configuration      []byte `cbor:"3,keyasint"`
	ConfigurationIndex uint64 `cbor:"4,keyasint"`
}

func (h *snapshotHeader) meta() *raft.SnapshotMeta {
	return &raft.SnapshotMeta{
		Version: raft.SnapshotVersionMax, ID: snapshotName, Index: h.Index, Term: h.Term,
		Configuration: raft.DecodeConfiguration(h.Configuration), ConfigurationIndex: h.ConfigurationIndex,
	}
}

// snapshotStore is raft's SnapshotStore. It keeps one snapshot, since the log that an older one needs
// is gone. raft's file store passes over a snapshot whose description is unreadable, has no checksum
// on that description, and never removes unfinished ones.
type snapshotStore struct {
	dir   string
	fault *fault
	// latest has a zero Index if there is no snapshot.
	latest atomic.Pointer[snapshotHeader]
	// received is a snapshot from the leader, already on disk, for raft's next Create to return.
	received atomic.Pointer[snapshotSink]
}

func openSnapshotStore(dir string, fault *fault) (*snapshotStore, error) {
	s := &snapshotStore{dir: dir, fault: fault}
	header, file, err := s.open()
	s.latest.Store(&header)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	if err != nil {
		return nil, err
	}
	return s, file.Close()
}

func (s *snapshotStore) open() (snapshotHeader, *os.File, error) {
	file, err := os.Open(filepath.Join(s.dir, snapshotName))
	if err != nil {
		return snapshotHeader{}, nil, err
	}
	header, err := readRecord[snapshotHeader](file)
	if err != nil {
		return snapshotHeader{}, nil, errors.Join(fmt.Errorf("read the snapshot: %w", err), file.Close())
	}
	return header, file, nil
}

func (s *snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	if header := s.latest.Load(); header.Index > 0 {
		return []*raft.SnapshotMeta{header.meta()}, nil
	}
	return nil, nil
}

// Open leaves the size at zero, as the stream marks its own end.
func (s *snapshotStore) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	header, file, err := s.open()
	if errors.Is(err, ErrDamaged) || errors.Is(err, fs.ErrNotExist) {
		err = s.fault.raise(err)
	}
	if err != nil {
		return nil, nil, err
	}
	return header.meta(), file, nil
}

func (s *snapshotStore) Create(_ raft.SnapshotVersion, index, term uint64, configuration raft.Configuration, configurationIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	if sink := s.received.Swap(nil); sink != nil {
		return sink, nil
	}
	return s.create(snapshotHeader{Index: index, Term: term, Configuration: raft.EncodeConfiguration(configuration), ConfigurationIndex: configurationIndex})
}

func (s *snapshotStore) create(header snapshotHeader) (*snapshotSink, error) {
	file, err := newDraft(s.dir, snapshotName)
	if err != nil {
		return nil, err
	}
	if err := writeRecord(file, header); err != nil {
		return nil, errors.Join(err, file.abandon())
	}
	return &snapshotSink{draft: file, store: s, header: header}, nil
}

type snapshotSink struct {
	*draft
	store  *snapshotStore
	header snapshotHeader
}

func (s *snapshotSink) ID() string    { return snapshotName }
func (s *snapshotSink) Cancel() error { return s.abandon() }

func (s *snapshotSink) Close() error {
	if err := s.Sync(); err != nil {
		return errors.Join(err, s.abandon())
	}
	if err := s.publish(); err != nil {
		// Which snapshot the disk holds is now unknown.
		return errors.Join(s.store.fault.raise(fmt.Errorf("publish a snapshot: %w", err)), s.abandon())
	}
	s.store.latest.Store(&s.header)
	return nil
}
