// Package pagecache lets a reader see what a disk holds, and not what the kernel remembers of it.
package pagecache

import (
	"os"

	"golang.org/x/sys/unix"
)

// Drop asks the kernel to forget a part of a file, or the rest of it if length is zero. Pages that have yet
// to be written stay.
func Drop(file *os.File, offset, length int64) {
	// It is only a hint. A file system that does not take it serves the read from memory.
	_ = unix.Fadvise(int(file.Fd()), offset, length, unix.FADV_DONTNEED)
}
