package raftgroup

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"

	"github.com/hashicorp/raft-wal/types"
)

const (
	// maxSpares is about how many segments a journal's log sheds at each overflow.
	maxSpares = 5
	pageBytes = 4 << 10
)

// spare is the file of a deleted segment, kept for a new one. A sync of blocks that have been written
// before changes no metadata, and so takes about half as long.
type spare struct {
	path string
	// highest is no less than the index of any entry that the file has ever held.
	highest uint64
}

// spares are named as temporary files, so a replica that is opened again has none.
type spares struct {
	mu    sync.Mutex
	files []spare
}

// keep sets a segment's file aside, unless there are enough or a large batch has swollen it.
func (s *spares) keep(path string, highest uint64, sizeLimit uint32) (kept bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	info, err := os.Stat(path)
	if err != nil || len(s.files) >= maxSpares || info.Size() > 2*int64(sizeLimit) {
		return false, err
	}
	if err := os.Rename(path, path+tempSuffix); err != nil {
		return false, err
	}
	s.files = append(s.files, spare{path + tempSuffix, highest})
	return true, nil
}

// claim moves a spare to the path of a segment that starts at base, if it has one whose entries all
// come before that. auditTail can then tell them from the segment's own.
func (s *spares) claim(path string, base uint64) (claimed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := slices.IndexFunc(s.files, func(file spare) bool { return file.highest < base })
	if at < 0 {
		return false, nil
	}
	err = os.Rename(s.files[at].path, path)
	s.files = slices.Delete(s.files, at, at+1)
	if errors.Is(err, fs.ErrNotExist) {
		// Someone who needed the space has removed it.
		return false, nil
	}
	return err == nil, err
}

func (s *spares) discard() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var failures error
	for _, file := range s.files {
		if err := os.Remove(file.path); !errors.Is(err, fs.ErrNotExist) {
			failures = errors.Join(failures, err)
		}
	}
	s.files = nil
	return failures
}

// reusing has raft-wal create a segment in a spare that has been given its name.
type reusing struct{ types.VFS }

func (r reusing) Create(dir, name string, _ uint64) (types.WritableFile, error) {
	opened, err := r.OpenWriter(dir, name)
	if err != nil {
		return nil, err
	}
	file := &reusedFile{WritableFile: opened}
	if _, err := file.WriteAt(nil, 0); err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	return file, nil
}

// reusedFile follows each append with zeros, which is how the end of a log looks in a new file.
type reusedFile struct {
	types.WritableFile
	last [2 * pageBytes]byte
}

// WriteAt fills the last page with them, so that the system need not read in a page that it has evicted.
func (f *reusedFile) WriteAt(p []byte, offset int64) (int, error) {
	end := offset + int64(len(p))
	split := max(end/pageBytes*pageBytes, offset)
	last := f.last[:(end+walFrameBytes+pageBytes-1)/pageBytes*pageBytes-split]
	clear(last[copy(last, p[split-offset:]):])
	if split > offset {
		if _, err := f.WritableFile.WriteAt(p[:split-offset], offset); err != nil {
			return 0, err
		}
	}
	if _, err := f.WritableFile.WriteAt(last, split); err != nil {
		return 0, err
	}
	return len(p), nil
}
