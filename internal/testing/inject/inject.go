// Package inject is the node's end of fault injection. No release links it: the tests in test/faults
// build a binary whose sources are rewritten to call it.
//
// Such a node reports each step that it takes to the test, and waits for its orders. So one test sees
// the steps of a whole federation in order, and can fail any of them or kill any node at it.
package inject

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"
)

// The variables that an instrumented node needs.
const (
	SocketVariable = "INJECT_SOCKET"
	NodeVariable   = "INJECT_NODE"
	DiskVariable   = "INJECT_DISK"
)

// LogFileVariable, if set, caps the bytes in a raft log's files, so that a short test fills and reuses some.
const LogFileVariable = "INJECT_LOG_FILE_BYTES"

// Steps that both ends name.
const (
	// AnswerStep is a router's hearing that a write was applied. If it fails, the answer is lost.
	AnswerStep = "answer to a write"
	// ReuseStep follows the reuse of a log's file, and cannot fail.
	ReuseStep = "reuse of a log file"
)

// Report says that a node is about to take a step.
type Report struct{ Node, Step string }

// Orders answer a Report. Skew, Patience and Without hold until the node's next step.
type Orders struct {
	// Fail makes the step return an error.
	Fail bool
	// As, if set, is that error in place of the step's usual one.
	As syscall.Errno
	// Skew is added to the wall clock.
	Skew time.Duration
	// Patience, if set, is how long the router retries a request before it gives up.
	Patience time.Duration
	// Without names a safeguard to do without, to show that a test would miss it.
	Without Safeguard
}

// Safeguard is something that the invariants rest on.
type Safeguard string

// The safeguards that can be removed.
const (
	Fence           Safeguard = "fence"
	LeadershipCheck Safeguard = "leadership check"
	// LogSync is every sync of a log. DataSync is the work of durable.SyncData, and DirectorySync that of
	// durable.Sync on a directory.
	LogSync       Safeguard = "log sync"
	DataSync      Safeguard = "data sync"
	DirectorySync Safeguard = "directory sync"
	// Deduplication is a journal's memory of the requests that it has applied.
	Deduplication Safeguard = "deduplication of retries"
	// UnknownStatus is the code that keeps a client from taking a write of unknown fate for a failed one.
	UnknownStatus Safeguard = "UNKNOWN status"
)

var standing atomic.Pointer[Orders]

func init() { standing.Store(new(Orders)) }

// Step reports a step, and returns failure if it is to fail.
func Step(name string, failure error) error {
	orders, err := ask(Report{Node: os.Getenv(NodeVariable), Step: name})
	if err != nil {
		panic(fmt.Errorf("ask the test about the step %q: %w", name, err))
	}
	if orders.As != 0 {
		failure = orders.As
	}
	if standing.Store(&orders); orders.Fail {
		return fmt.Errorf("injected at %q: %w", name, failure)
	}
	return nil
}

// idle has connections to the test. Each carries one step at a time, since the test may hold a step up.
var idle = make(chan net.Conn, 16)

func ask(report Report) (orders Orders, err error) {
	var conn net.Conn
	select {
	case conn = <-idle:
	default:
		if conn, err = net.Dial("unix", os.Getenv(SocketVariable)); err != nil {
			return orders, err
		}
	}
	if err = json.NewEncoder(conn).Encode(report); err == nil {
		err = json.NewDecoder(conn).Decode(&orders)
	}
	if err == nil {
		select {
		case idle <- conn:
			return orders, nil
		default:
		}
	}
	return orders, errors.Join(err, conn.Close())
}

// Around makes two steps of an operation. A failure at the second hides that it took effect.
func Around(name string, failure error, operation func() error) error {
	if err := Step("before "+name, failure); err != nil {
		return err
	}
	if err := operation(); err != nil {
		return err
	}
	return Step("after "+name, failure)
}

// Without reports whether a safeguard has been removed.
func Without(safeguard Safeguard) bool { return standing.Load().Without == safeguard }

// WithoutAt is Without for a sync. Only journals lose theirs, so that the federation still starts, and
// shows its clients the loss.
func WithoutAt(safeguard Safeguard, path string) bool {
	return Without(safeguard) && strings.Contains(path, "/journals/")
}

// Patience returns what the orders say, or zero.
func Patience() time.Duration { return standing.Load().Patience }

// Now stands in for time.Now. As when a clock is set, the wall time jumps and the monotonic time does not.
func Now() time.Time { return skewed(time.Now(), standing.Load().Skew) }

// Since stands in for time.Since.
func Since(t time.Time) time.Duration { return Now().Sub(t) }

// Until stands in for time.Until.
func Until(t time.Time) time.Duration { return t.Sub(Now()) }

func skewed(now time.Time, skew time.Duration) time.Time {
	// Package time has no way to move one reading without the other.
	type readings struct {
		wall      uint64
		monotonic int64
	}
	moved := now.Add(skew)
	(*readings)(unsafe.Pointer(&moved)).monotonic = (*readings)(unsafe.Pointer(&now)).monotonic
	return moved
}
