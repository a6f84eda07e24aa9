// Package durable makes files and directories that survive a loss of power.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Sync makes a file's contents, or a directory's entries, durable.
func Sync(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// MkdirAll creates a directory and its missing parents, for their owner alone.
func MkdirAll(path string) error { return MkdirAllMode(path, 0o700) }

// MkdirAllMode is MkdirAll with other permissions.
func MkdirAllMode(path string, mode fs.FileMode) error {
	parent := filepath.Dir(filepath.Clean(path))
	if _, err := os.Stat(path); err == nil {
		// Whoever made it may have stopped before the sync. Nothing of ours was made in a parent that
		// we cannot open, or that takes no syncs.
		if err = Sync(parent); errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EROFS) {
			return nil
		}
		return err
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := MkdirAllMode(parent, mode); err != nil {
		return err
	}
	if err := os.Mkdir(path, mode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return Sync(parent)
}

// WriteFile replaces a file atomically. Only one writer may use a path at a time.
func WriteFile(path string, data []byte) error {
	next := path + ".next"
	file, err := os.OpenFile(next, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(next, path); err != nil {
		return err
	}
	return Sync(filepath.Dir(path))
}
