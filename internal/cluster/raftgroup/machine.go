package raftgroup

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/raft"
)

// Machine is the state that a group replicates. Its methods are called one at a time.
type Machine[R any] interface {
	// Apply may keep data but must not modify it. An error is fatal for the replica.
	Apply(index, term uint64, data []byte) (R, error)
	// Snapshot captures the state, quickly.
	Snapshot() Snapshot
	// Restore replaces the state. The reader fails, and does not just end, if the snapshot is damaged.
	// An error is fatal for the replica.
	Restore(r io.Reader) error
}

// Snapshot writes a captured state while Apply goes on. It is called exactly once, so it can release
// what it holds, though perhaps with a context that has already ended. The context ends when the
// replica stops, or must install a snapshot from its leader.
type Snapshot func(ctx context.Context, w io.Writer) error

// machineHeader starts the chunked stream of a snapshot.
type machineHeader struct {
	// Applied is the last index that was passed to Apply.
	Applied uint64 `cbor:"1,keyasint"`
}

// fsm presents a Machine to raft.
type fsm[R any] struct {
	machine Machine[R]
	replica *Replica
}

// applied wraps a result, to tell a nil one from none.
type applied[R any] struct{ result R }

func (f fsm[R]) Apply(entry *raft.Log) any {
	if f.replica.Err() != nil {
		return nil
	}
	result, err := f.machine.Apply(entry.Index, entry.Term, entry.Data)
	if err != nil {
		return f.replica.fault.raise(fmt.Errorf("apply log entry %d: %w", entry.Index, err))
	}
	f.replica.applied.Store(entry.Index)
	return applied[R]{result}
}

// StoreConfiguration exists so that raft counts a change of members as applied. Otherwise it refuses
// to take a snapshot until another entry follows.
func (f fsm[R]) StoreConfiguration(uint64, raft.Configuration) {}

func (f fsm[R]) Snapshot() (raft.FSMSnapshot, error) {
	if err := f.replica.Err(); err != nil {
		return nil, err
	}
	return &capture{
		ctx:    f.replica.snapshotting.context(),
		header: machineHeader{Applied: f.replica.applied.Load()},
		write:  f.machine.Snapshot(),
	}, nil
}

func (f fsm[R]) Restore(snapshot io.ReadCloser) error {
	if err := f.replica.Err(); err != nil {
		return err
	}
	stream := &chunkReader{r: snapshot}
	header, err := readRecord[machineHeader](stream)
	if err == nil {
		err = f.machine.Restore(stream)
	}
	// The machine may have stopped short of the damage, or described it in its own words.
	if _, rest := io.Copy(io.Discard, stream); rest != nil && !errors.Is(err, rest) {
		err = errors.Join(err, rest)
	}
	if err != nil {
		return f.replica.fault.raise(fmt.Errorf("restore the snapshot: %w", err))
	}
	f.replica.applied.Store(header.Applied)
	return nil
}

// capture presents a Snapshot to raft.
type capture struct {
	ctx    context.Context
	header machineHeader
	write  Snapshot
	called bool
}

func (c *capture) Persist(sink raft.SnapshotSink) error {
	stream := newChunkWriter(cancellableWriter{c.ctx, sink})
	if err := writeRecord(stream, c.header); err != nil {
		return err
	}
	c.called = true
	if err := c.write(c.ctx, stream); err != nil {
		return err
	}
	return stream.Close()
}

func (c *capture) Release() {
	if !c.called {
		ctx, cancel := context.WithCancel(c.ctx)
		cancel()
		_ = c.write(ctx, cancellableWriter{ctx, io.Discard}) // It can only report the cancellation.
	}
}

type cancellableWriter struct {
	ctx context.Context
	w   io.Writer
}

func (c cancellableWriter) Write(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.w.Write(p)
}
