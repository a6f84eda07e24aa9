package segment

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spillway-db/spillway/internal/base/grant"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/partition"
)

var errClosed = errors.New("the segment library is closed")

// Error is a failure to read or write one segment.
type Error struct {
	Segment partition.SegmentID
	Err     error
}

func (e *Error) Error() string { return fmt.Sprintf("segment %d: %v", e.Segment, e.Err) }
func (e *Error) Unwrap() error { return e.Err }

// storeError marks a failure of the store, so that it is not taken for damage.
type storeError struct{ error }

func (e storeError) Unwrap() error { return e.error }

func fromStore(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, objectstore.ErrNotFound):
		return storeError{fmt.Errorf("%w: %w", ErrMissing, err)}
	case errors.Is(err, io.ErrUnexpectedEOF) && !errors.Is(err, objectstore.ErrUnavailable):
		return damage("%v", err)
	default:
		return storeError{err}
	}
}

// readError names the segment, and counts as damage whatever has no other explanation.
func readError(id partition.SegmentID, err error) error {
	if err == nil || grant.IsRefusal(err) {
		return err
	}
	explained := errors.As(err, new(storeError)) || isGivingUp(err) ||
		errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewerFormat)
	if !explained {
		err = damage("%v", err)
	}
	return &Error{Segment: id, Err: err}
}

func isGivingUp(err error) bool {
	return errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}
