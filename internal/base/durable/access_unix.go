//go:build linux || darwin

package durable

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// accessAttributes are the extended attributes that decide who may read a file on Linux.
var accessAttributes = []string{"system.posix_acl_access", "security.selinux"}

// copyAccess lets exactly those use to who may use the file at from.
func copyAccess(from string, to *os.File) error {
	var wanted, made unix.Stat_t
	if err := errors.Join(unix.Stat(from, &wanted), unix.Stat(to.Name(), &made)); err != nil {
		return err
	}
	// Some file systems refuse even a change of owner that changes nothing.
	if wanted.Uid != made.Uid || wanted.Gid != made.Gid {
		if err := to.Chown(int(wanted.Uid), int(wanted.Gid)); err != nil {
			return err
		}
	}
	for _, name := range accessAttributes {
		var err error
		switch value := attribute(from, name); {
		case bytes.Equal(value, attribute(to.Name(), name)):
		case value == nil:
			// The new file inherited it from its directory.
			err = unix.Fremovexattr(int(to.Fd()), name)
		default:
			err = unix.Fsetxattr(int(to.Fd()), name, value, 0)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return to.Chmod(os.FileMode(wanted.Mode).Perm())
}

// attribute returns nil if the file has no such attribute, which each file system says with its own error.
func attribute(path, name string) []byte {
	const largest = 64 << 10
	value := make([]byte, largest)
	size, err := unix.Getxattr(path, name, value)
	if err != nil {
		return nil
	}
	return value[:size]
}
