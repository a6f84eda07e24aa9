package durable

import (
	"os"

	"github.com/spillway-db/spillway/internal/testing/inject"
)

func SyncData(file *os.File) error {
	if inject.WithoutAt(inject.DataSync, file.Name()) {
		return nil
	}
	return actual_SyncData(file)
}

func Sync(path string) error {
	if inject.WithoutAt(inject.DirectorySync, path) {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			return nil
		}
	}
	return actual_Sync(path)
}
