//go:build !linux

package launch

import "syscall"

// childAttributes leaves a child in its parent's process group, so that a terminal's signals end both.
// Only Linux can also kill it when the parent is killed.
func childAttributes() *syscall.SysProcAttr { return nil }
