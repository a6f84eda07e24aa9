package durable

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// SyncData makes a file's contents and size durable, though perhaps not its times.
func SyncData(file *os.File) error {
	for {
		err := syscall.Fdatasync(int(file.Fd()))
		if err == nil {
			return nil
		}
		if !errors.Is(err, syscall.EINTR) {
			return &fs.PathError{Op: "sync", Path: file.Name(), Err: err}
		}
	}
}
