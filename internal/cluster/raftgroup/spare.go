package raftgroup

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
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
	// sizeLimit is that of the log's new segments. One that was begun under another setting has its own.
	sizeLimit uint32

	mu    sync.Mutex
	files []spare
}

// keep sets a segment's file aside, unless there are enough or its size does not suit. If that fails, the
// file is as it was, and can still be deleted.
func (s *spares) keep(path string, highest uint64) (kept bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	info, err := os.Stat(path)
	suits := err == nil && info.Size() >= int64(s.sizeLimit) && info.Size() <= 2*int64(s.sizeLimit)
	if kept = suits && len(s.files) < maxSpares && os.Rename(path, path+tempSuffix) == nil; kept {
		s.files = append(s.files, spare{path + tempSuffix, highest})
	}
	return kept
}

// claim moves a spare to the path of a segment, if it has one whose entries all come before the segment's.
// auditTail can then tell them apart.
func (s *spares) claim(path string, info types.SegmentInfo) (claimed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := slices.IndexFunc(s.files, func(file spare) bool { return file.highest < info.BaseIndex })
	if at < 0 || info.SizeLimit > s.sizeLimit {
		return false, nil
	}
	err = os.Rename(s.files[at].path, path)
	s.files = slices.Delete(s.files, at, at+1)
	if errors.Is(err, fs.ErrNotExist) {
		// RemoveSpares has been there.
		return false, nil
	}
	return err == nil, err
}

// RemoveSpares frees the files that the replica in dir keeps only for speed. The replica may be running.
func RemoveSpares(dir string) error {
	entries, failures := os.ReadDir(dir)
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), logSuffix+tempSuffix) {
			if err := os.Remove(filepath.Join(dir, entry.Name())); !errors.Is(err, fs.ErrNotExist) {
				failures = errors.Join(failures, err)
			}
		}
	}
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
