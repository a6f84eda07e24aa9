package launch

import "syscall"

// childAttributes has the kernel kill a child when the thread that started it ends. The child's own
// process group keeps a terminal's Ctrl-C for the parent, which then stops it.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}
