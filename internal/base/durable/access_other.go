//go:build !linux && !darwin

package durable

import "os"

// copyAccess copies only the mode. No node runs on these systems, but package client must build on them.
func copyAccess(from string, to *os.File) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	return to.Chmod(info.Mode().Perm())
}
