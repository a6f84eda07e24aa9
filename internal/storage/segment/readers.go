package segment

import (
	"context"
	"errors"
	"io/fs"

	"github.com/spillway-db/spillway/partition"
)

// reader is a file that the library's users share. Library.mu guards all but file and err, which
// are set once, before opened is closed.
type reader struct {
	*file
	id     partition.SegmentID
	err    error
	opened chan struct{}
	users  int
	// lastUse is the library's clock at the latest release.
	lastUse uint64
}

// acquire returns the segment's reader, for the caller to release. Concurrent callers share one
// attempt to open it.
func (l *Library) acquire(ctx context.Context, id partition.SegmentID) (*reader, error) {
	for {
		r, first := l.enlist(id)
		if r == nil {
			return nil, errClosed
		}
		if first {
			l.open(ctx, r)
		}
		if err := r.wait(ctx); err != nil {
			return nil, errors.Join(err, l.release(r))
		}
		if r.err == nil {
			return r, nil
		}
		// That another caller gave up is no reason for this one to.
		if err := l.release(r); err != nil || first || !isGivingUp(r.err) {
			return nil, errors.Join(r.err, err)
		}
	}
}

func (r *reader) wait(ctx context.Context) error {
	select {
	case <-r.opened:
		return nil
	default:
	}
	select {
	case <-r.opened:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *Library) enlist(id partition.SegmentID) (r *reader, first bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, false
	}
	if r = l.readers[id]; r == nil {
		r, first = &reader{id: id, opened: make(chan struct{})}, true
		l.readers[id] = r
	}
	r.users++
	return r, first
}

func (l *Library) open(ctx context.Context, r *reader) {
	defer close(r.opened)
	object, err := l.store.Open(ctx, Name(r.id))
	if err = fromStore(err); err == nil {
		r.file, err = openFile(ctx, object, r.id, l.cache)
	}
	if err != nil {
		r.err = l.failed(r, err)
		l.retire(r)
	}
}

// failed explains a read's failure. If the open file is at fault, the next read opens it afresh,
// since it may have been restored or remounted. Through a remote outage the reader stays, to serve
// the blocks that are cached.
func (l *Library) failed(r *reader, err error) error {
	if err == nil {
		return nil
	}
	err = l.suspects.Note(r.id, readError(r.id, err))
	if errors.Is(err, ErrDamaged) {
		l.store.Forget(Name(r.id))
	}
	if errors.Is(err, ErrDamaged) || errors.Is(err, ErrMissing) || errors.As(err, new(*fs.PathError)) {
		l.retire(r)
	}
	return err
}

// retire has a reader that is in use closed on its last release.
func (l *Library) retire(r *reader) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.readers[r.id] == r {
		delete(l.readers, r.id)
	}
}

func (l *Library) release(r *reader) error {
	l.mu.Lock()
	r.users--
	l.clock++
	r.lastUse = l.clock
	var unwanted *reader
	if r.users == 0 && l.readers[r.id] != r {
		unwanted = r
	} else if r.users == 0 && len(l.readers) > l.maxOpen {
		unwanted = l.longestIdle()
		delete(l.readers, unwanted.id)
	}
	l.mu.Unlock()

	if unwanted == nil || unwanted.file == nil {
		return nil
	}
	return unwanted.close()
}

// longestIdle searches, since that happens once for each file opened, where a list would need
// upkeep on every read.
func (l *Library) longestIdle() *reader {
	var oldest *reader
	for _, r := range l.readers {
		if r.users == 0 && (oldest == nil || r.lastUse < oldest.lastUse) {
			oldest = r
		}
	}
	return oldest
}

// with runs use on an open segment.
func (l *Library) with(ctx context.Context, id partition.SegmentID, use func(*file) error) error {
	r, err := l.acquire(ctx, id)
	if err != nil {
		return err
	}
	return errors.Join(l.failed(r, use(r.file)), l.release(r))
}
