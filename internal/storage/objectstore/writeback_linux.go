package objectstore

import (
	"os"

	"golang.org/x/sys/unix"
)

// startWriteback has the kernel begin to write a part of a file out, and does not wait for it.
func startWriteback(file *os.File, offset, length int64) {
	// It is only a hint. Since it does not wait, it leaves any failure of the disk for Sync to report.
	_ = unix.SyncFileRange(int(file.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}
