package launch

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
)

const (
	readyPause   = 20 * time.Millisecond
	probeLimit   = 2 * time.Second
	logTailLines = 20
)

// forking keeps the start of a child apart from the probing of ports.
var forking sync.Mutex

// Node is one "spillway serve" command line, and the process that is running it, if any. Its methods
// are safe for concurrent use.
type Node struct {
	Name string
	// Listen, Peer and HTTP are its addresses, Data its directory, and Log the file that all of its runs print to.
	Listen, Peer, HTTP, Data, Log string
	// Args follow the binary's name, and Env adds to its environment. Both may be changed between runs.
	Args, Env []string

	binary string
	ports  portBlock

	mu     sync.Mutex
	latest *process
}

type process struct {
	*os.Process
	exited chan struct{}
	// err is valid once exited is closed.
	err error
}

// Start runs the node's command line, and does not wait for it to be ready.
func (n *Node) Start() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.latest.running() {
		return fmt.Errorf("%s is already running", n.Name)
	}
	log, err := os.OpenFile(n.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	cmd := exec.Command(n.binary, n.Args...)
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = append(Environment(), n.Env...), log, log, childAttributes()
	child, started := &process{exited: make(chan struct{})}, make(chan error)
	go func() {
		// The child dies with this thread, so no other goroutine may take the thread and end it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		forking.Lock()
		err := cmd.Start()
		forking.Unlock()
		started <- err
		if err == nil {
			child.err = cmd.Wait()
			close(child.exited)
		}
	}()
	if err = <-started; err == nil {
		child.Process, n.latest = cmd.Process, child
	}
	return errors.Join(err, log.Close())
}

// SetBinary makes the node's later runs use another spillway command.
func (n *Node) SetBinary(path string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.binary = path
}

// Environment returns this process's variables, without those that would configure a spillway command.
func Environment() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "SPILLWAY_") })
}

func (p *process) running() bool {
	if p == nil {
		return false
	}
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (n *Node) process() *process {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.latest
}

// Running reports whether the node has a process, paused or not.
func (n *Node) Running() bool { return n.process().running() }

// PID returns the id of the node's latest process, or zero if it was never started.
func (n *Node) PID() int {
	if latest := n.process(); latest != nil {
		return latest.Pid
	}
	return 0
}

// AwaitReady waits until /readyz answers 200. If the process ends first, the error quotes its log.
func (n *Node) AwaitReady(ctx context.Context) error {
	client := &http.Client{Timeout: probeLimit, Transport: &http.Transport{DisableKeepAlives: true}}
	for {
		if !n.Running() {
			return fmt.Errorf("%s is not running:\n%s", n.Name, n.LogTail())
		}
		if response, err := client.Get("http://" + n.HTTP + "/readyz"); err == nil {
			if err := response.Body.Close(); err == nil && response.StatusCode == http.StatusOK {
				return nil
			}
		}
		if err := notify.Wait(ctx, nil, readyPause); err != nil {
			return fmt.Errorf("%s is not ready: %w\n%s", n.Name, err, n.LogTail())
		}
	}
}

// Wait waits for the process to end. It returns nil for status zero, and otherwise an *exec.ExitError
// or ctx's error.
func (n *Node) Wait(ctx context.Context) error {
	latest := n.process()
	if latest == nil {
		return nil
	}
	select {
	case <-latest.exited:
		return latest.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Stop sends SIGTERM, and reports anything but a clean exit. When ctx ends it kills the process.
func (n *Node) Stop(ctx context.Context) error {
	if !n.Running() {
		return nil
	}
	if err := errors.Join(n.signal(syscall.SIGTERM), n.Resume(), n.Wait(ctx)); err != nil {
		return errors.Join(fmt.Errorf("%s did not stop cleanly: %w\n%s", n.Name, err, n.LogTail()), n.Kill())
	}
	return nil
}

// Kill sends SIGKILL and waits for the process to end.
func (n *Node) Kill() error {
	latest := n.process()
	err := n.signal(syscall.SIGKILL)
	if err == nil && latest != nil {
		<-latest.exited
	}
	return err
}

// Pause freezes the process with SIGSTOP.
func (n *Node) Pause() error { return n.signal(syscall.SIGSTOP) }

// Resume undoes Pause.
func (n *Node) Resume() error { return n.signal(syscall.SIGCONT) }

func (n *Node) signal(signal syscall.Signal) error {
	if latest := n.process(); latest != nil {
		if err := latest.Signal(signal); !errors.Is(err, os.ErrProcessDone) {
			return err
		}
	}
	return nil
}

// LogTail returns the last lines that the node printed.
func (n *Node) LogTail() string {
	text, err := os.ReadFile(n.Log)
	if err != nil {
		return err.Error()
	}
	lines := slices.Collect(strings.Lines(string(text)))
	return strings.TrimSpace(strings.Join(lines[max(0, len(lines)-logTailLines):], ""))
}
