package inject

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/hashicorp/raft-wal/types"
)

// The steps that are syncs start with SyncStep. The rest of the name is the path.
const SyncStep = "sync "

func disk() Disk { return Disk(os.Getenv(DiskVariable)) }

// systemFile is an os.File, or a type that embeds one.
type systemFile interface {
	Name() string
	Fd() uintptr
}

// ownSync marks the types whose Sync is Spillway's own code. The tests add the method to each.
type ownSync interface{ HasOwnSync() }

// Sync stands in for every call of a method of that name. The disk hears of it only at the system call, so
// code of ours that never gets that far has synced nothing.
func Sync(file interface{ Sync() error }) error {
	_, own := file.(ownSync)
	if system, ok := file.(systemFile); ok && !own {
		return systemCall(system.Fd(), system.Name(), file.Sync)
	}
	return file.Sync()
}

// systemCall makes a sync as a step, and records it if it succeeds.
func systemCall(descriptor uintptr, path string, call func() error) error {
	record := func() error { return disk().Sync(path) }
	if log, ok := openLogs.Load(descriptor); ok {
		record = log.(*logFile).takeWrites()
	}
	if err := Step(SyncStep+path, syscall.EIO); err != nil || (filepath.Ext(path) == logSuffix && WithoutAt(LogSync, path)) {
		return err
	}
	if err := call(); err != nil {
		return err
	}
	return record()
}

// LogFS wraps the file system that raft-wal is given, since a library's code cannot be rewritten.
func LogFS(actual types.VFS) types.VFS { return logFS{actual} }

type logFS struct{ types.VFS }

func (l logFS) Create(dir, name string, size uint64) (types.WritableFile, error) {
	return track(l.VFS.Create(dir, name, size))
}

func (l logFS) OpenWriter(dir, name string) (types.WritableFile, error) {
	return track(l.VFS.OpenWriter(dir, name))
}

// Delete records the sync of the directory with which raft-wal's ends.
func (l logFS) Delete(dir, name string) error {
	if err := l.VFS.Delete(dir, name); err != nil {
		return err
	}
	if err := Step(SyncStep+dir, syscall.EIO); err != nil {
		return err
	}
	return disk().Sync(dir)
}

const logSuffix = ".wal"

// openLogs has each open logFile by its descriptor.
var openLogs sync.Map

// logFile remembers what it has written, which spares copying the whole file at each sync.
type logFile struct {
	types.WritableFile
	path       string
	descriptor uintptr
	unsynced   []write
}

type write struct {
	data   []byte
	offset int64
}

func track(file types.WritableFile, err error) (types.WritableFile, error) {
	if err != nil {
		return nil, err
	}
	system := file.(systemFile)
	tracked := &logFile{WritableFile: file, path: system.Name(), descriptor: system.Fd()}
	openLogs.Store(tracked.descriptor, tracked)
	return tracked, nil
}

func (f *logFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.WritableFile.WriteAt(p, offset)
	f.unsynced = append(f.unsynced, write{append([]byte(nil), p[:n]...), offset})
	return n, err
}

func (f *logFile) Sync() error { return Sync(f.WritableFile) }

func (f *logFile) Close() error {
	openLogs.CompareAndDelete(f.descriptor, f)
	return f.WritableFile.Close()
}

// takeWrites forgets the writes even if their sync then fails, as Linux does, so a later one does not
// make up for it.
func (f *logFile) takeWrites() (record func() error) {
	writes := f.unsynced
	f.unsynced = nil
	return func() error {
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
}

// IsLogSync reports whether a step syncs the entries of a raft log.
func IsLogSync(step string) bool {
	return strings.HasPrefix(step, SyncStep) && strings.HasSuffix(step, logSuffix)
}
