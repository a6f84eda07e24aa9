package partitionscan

import (
	"cmp"
	"errors"
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sync/singleflight"
)

// YieldPoint lets a goroutine that computes for long make way for requests. It is a pipe to wait on, which
// has the scheduler poll the network, and is safe for concurrent use.
//
// runtime.Gosched is not enough. While any goroutine is runnable the scheduler looks at the network only
// every ten milliseconds, so each request that arrives waits for that. A sleep would do, but on an idle
// process it lasts a millisecond.
type YieldPoint struct {
	reader, writer *os.File
	waits          syscall.RawConn
	// polls lets those who yield together share one poll, or each would wait for one of its own.
	polls singleflight.Group
}

// NewYieldPoint returns a point, which must be closed.
func NewYieldPoint() (*YieldPoint, error) {
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p := &YieldPoint{reader: reader, writer: writer}
	if p.waits, err = reader.SyscallConn(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Close ends the waits in progress.
func (p *YieldPoint) Close() error { return errors.Join(p.reader.Close(), p.writer.Close()) }

// Yield returns once the goroutines that the network has woken have had their turn.
func (p *YieldPoint) Yield() error {
	_, err, _ := p.polls.Do("", func() (any, error) { return nil, p.awaitPoll() })
	// The poll may have put this goroutine ahead of the others that it woke.
	runtime.Gosched()
	return err
}

func (p *YieldPoint) awaitPoll() error {
	var (
		token  [1]byte
		sent   bool
		failed error
	)
	// It writes a byte, and then waits to be told that it can be read.
	err := p.waits.Read(func(fd uintptr) (done bool) {
		if !sent {
			_, failed = p.writer.Write(token[:])
			sent = true
			return failed != nil
		}
		_, failed = syscall.Read(int(fd), token[:])
		return true
	})
	return cmp.Or(err, failed)
}
