//go:build !linux

package objectstore

import "os"

// startWriteback does nothing on a system that has no such hint.
func startWriteback(*os.File, int64, int64) {}
