//go:build !linux

// Package pagecache lets a reader see what a disk holds, and not what the kernel remembers of it.
package pagecache

import "os"

// Drop does nothing on a system that has no such hint.
func Drop(*os.File, int64, int64) {}
