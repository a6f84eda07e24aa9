// Package pagecache lets a reader see what a disk holds, and not what the kernel remembers of it.
package pagecache

import (
	"os"

	"golang.org/x/sys/unix"
)

// Drop asks the kernel to forget the pages that hold a part of a file. Those that have yet to be written stay.
func Drop(file *os.File, offset, length int64) {
	// The kernel would keep a page that the range covers only in part.
	page := int64(os.Getpagesize())
	start, end := offset/page*page, (offset+length)/page*page+page
	// It is only a hint. A file system that does not take it serves the read from memory.
	_ = unix.Fadvise(int(file.Fd()), start, end-start, unix.FADV_DONTNEED)
}
