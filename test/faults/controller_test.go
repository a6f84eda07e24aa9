package faults

import (
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// Kinds of step. Package inject and the files in hooksDir name them.
var (
	segmentStep    = regexp.MustCompile(`^\w+ segment `)
	journalStep    = regexp.MustCompile(`^sync .*/journals/`)
	taskStep       = regexp.MustCompile(`^\w+ (journal |segment (open|upload)|warming|index (Begin|Commit))`)
	collectionStep = regexp.MustCompile(`^\w+ (segment deletion|index (Condemn|Forget))`)
)

// watcher sees a step before it is taken, and says whether it fails. The step waits meanwhile. Calls
// come from many goroutines.
type watcher func(node, step string) (fail bool)

// controller is the test's end of package inject.
type controller struct {
	socket string

	mu      sync.Mutex
	watcher watcher
	skews   map[string]time.Duration
	without inject.Safeguard
	failure syscall.Errno
	// hurried has the nodes whose routers give up early, and how soon.
	hurried map[string]time.Duration

	// reuses counts the log files that have been reused.
	reuses atomic.Int64
	// misled says that some clock has been wrong by more than a minute.
	misled atomic.Bool
}

func startController(t *testing.T) *controller {
	dir, err := os.MkdirTemp(buildDir, "") //nolint:usetesting // The test's own directory may be too long a path for a socket.
	testutil.Must(t, err)
	c := &controller{socket: filepath.Join(dir, "s"), skews: map[string]time.Duration{}, hurried: map[string]time.Duration{}}
	listener, err := net.Listen("unix", c.socket)
	testutil.Must(t, err)
	serve(t, listener, c.answer)
	return c
}

// serve gives each connection to handle, and then closes it, until the test ends.
func serve(t *testing.T, listener net.Listener, handle func(net.Conn)) {
	t.Cleanup(func() { testutil.Must(t, listener.Close()) })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer peer.Discard(conn)
				handle(conn)
			}()
		}
	}()
}

func (c *controller) answer(conn net.Conn) {
	// The connection ends with its node, which may be killed at any step.
	for reports, answers := json.NewDecoder(conn), json.NewEncoder(conn); ; {
		var report inject.Report
		if reports.Decode(&report) != nil || answers.Encode(c.decide(report)) != nil {
			return
		}
	}
}

func (c *controller) decide(report inject.Report) inject.Orders {
	c.mu.Lock()
	watch, orders := c.watcher, inject.Orders{As: c.failure, Skew: c.skews[report.Node], Patience: c.hurried[report.Node], Without: c.without}
	c.mu.Unlock()
	if report.Step == inject.ReuseStep {
		c.reuses.Add(1)
	} else {
		orders.Fail = watch != nil && watch(report.Node, report.Step)
	}
	return orders
}

// watch replaces the watcher. With nil, every step goes ahead.
func (c *controller) watch(w watcher) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watcher = w
}

// failAs chooses the error of the steps that fail.
func (c *controller) failAs(failure syscall.Errno) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failure = failure
}

func (c *controller) setClock(node string, skew time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.skews[node] = skew
	if skew.Abs() > time.Minute {
		c.misled.Store(true)
	}
}

// hurry has a node's router give up after so long. It would otherwise outlast the tests' clients, who would
// never hear what it says then. Zero undoes that.
func (c *controller) hurry(node string, patience time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hurried[node] = patience
}

func (c *controller) remove(safeguard inject.Safeguard) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.without = safeguard
}
