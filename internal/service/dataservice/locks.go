package dataservice

import (
	"context"
	"hash/maphash"
	"math"
	"slices"

	"golang.org/x/sync/semaphore"

	"github.com/spillway-db/spillway/internal/base/cell"
)

const (
	lockStripes = 4096
	exclusive   = math.MaxInt32
)

// rowLocks keeps every other write off a row from when a conditional write reads it until that is
// applied. Plain writes share a lock. Waiters are served in turn, so neither kind starves the other.
type rowLocks struct {
	seed    maphash.Seed
	stripes [lockStripes]*semaphore.Weighted
}

func newRowLocks() *rowLocks {
	locks := &rowLocks{seed: maphash.MakeSeed()}
	for i := range locks.stripes {
		locks.stripes[i] = semaphore.NewWeighted(exclusive)
	}
	return locks
}

func (l *rowLocks) stripe(row []byte) uint16 { return uint16(maphash.Bytes(l.seed, row) % lockStripes) }

// lockRow locks one row against all other writes, and returns the lock.
func (l *rowLocks) lockRow(ctx context.Context, row []byte) (*semaphore.Weighted, error) {
	lock := l.stripes[l.stripe(row)]
	return lock, lock.Acquire(ctx, exclusive)
}

// share locks a batch's rows against conditional writes, and appends to held what unshare takes. It
// goes in the order of the stripes, so batches cannot deadlock.
func (l *rowLocks) share(ctx context.Context, batch cell.Batch, held []uint16) ([]uint16, error) {
	for row := range batch.Rows {
		held = append(held, l.stripe(row))
	}
	slices.Sort(held)
	held = slices.Compact(held)
	for i, stripe := range held {
		if err := l.stripes[stripe].Acquire(ctx, 1); err != nil {
			l.unshare(held[:i])
			return nil, err
		}
	}
	return held, nil
}

func (l *rowLocks) unshare(held []uint16) {
	for _, stripe := range held {
		l.stripes[stripe].Release(1)
	}
}
