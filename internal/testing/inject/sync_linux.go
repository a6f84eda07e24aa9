package inject

import (
	"fmt"
	"os"
	"syscall"
)

// Fdatasync stands in for the system call.
func Fdatasync(descriptor int) error {
	path, err := os.Readlink(fmt.Sprint("/proc/self/fd/", descriptor))
	if err != nil {
		return err
	}
	return systemCall(uintptr(descriptor), path, func() error { return syscall.Fdatasync(descriptor) })
}
