//go:build !linux

package durable

import "os"

// SyncData makes a file's contents and size durable, though perhaps not its times.
func SyncData(file *os.File) error { return file.Sync() }
