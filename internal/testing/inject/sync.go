package inject

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/hashicorp/raft-wal/types"
)

// The steps that are syncs start with SyncStep. The rest of the name is the path.
const SyncStep = "sync "

func disk() Disk { return Disk(os.Getenv(DiskVariable)) }

// Sync stands in for the method of a file or a directory.
func Sync(file interface{ Name() string }) error { return syncPath(file.Name()) }

func syncPath(path string) error {
	if err := Step(SyncStep+path, syscall.EIO); err != nil {
		return err
	}
	return disk().Sync(path)
}

// LogFS stands in for raft-wal's file system, whose own syncs cannot be rewritten.
func LogFS(actual types.VFS) types.VFS { return logFS{actual} }

type logFS struct{ types.VFS }

func (l logFS) Create(dir, name string, size uint64) (types.WritableFile, error) {
	file, err := l.VFS.Create(dir, name, size)
	return &logFile{WritableFile: file, path: filepath.Join(dir, name)}, err
}

func (l logFS) OpenWriter(dir, name string) (types.WritableFile, error) {
	file, err := l.VFS.OpenWriter(dir, name)
	return &logFile{WritableFile: file, path: filepath.Join(dir, name)}, err
}

func (l logFS) Delete(dir, name string) error {
	if err := os.Remove(filepath.Join(dir, name)); err != nil {
		return err
	}
	return syncPath(dir)
}

// logFile remembers what it has written, which spares copying the whole file at each sync.
type logFile struct {
	types.WritableFile
	path     string
	unsynced []write
}

type write struct {
	data   []byte
	offset int64
}

func (f *logFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.WritableFile.WriteAt(p, offset)
	f.unsynced = append(f.unsynced, write{append([]byte(nil), p[:n]...), offset})
	return n, err
}

// Sync forgets the writes even if it fails, as Linux does, so a later one does not make up for it.
func (f *logFile) Sync() error {
	writes := f.unsynced
	f.unsynced = nil
	if err := Step(SyncStep+f.path, syscall.EIO); err != nil || Without(LogSync) {
		return err
	}
	id, err := disk().pin(f.path)
	if err != nil {
		return err
	}
	synced, err := os.OpenFile(disk().contents(id), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	for _, w := range writes {
		_, failed := synced.WriteAt(w.data, w.offset)
		err = errors.Join(err, failed)
	}
	return errors.Join(err, synced.Close())
}

// IsLogSync reports whether a step syncs the entries of a raft log.
func IsLogSync(step string) bool {
	return strings.HasPrefix(step, SyncStep) && strings.HasSuffix(step, ".wal")
}
