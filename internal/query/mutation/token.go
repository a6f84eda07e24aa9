package mutation

import (
	"math"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/cell"
)

const (
	minTokenSize = 8
	maxTokenSize = 1 << 10

	// tokenTag starts a token's qualifier, and leaves the rest of the system family free.
	tokenTag = 't'
)

func checkIdempotency(idempotency *bigtablepb.Idempotency) error {
	if size := len(idempotency.GetToken()); size != 0 && (size < minTokenSize || size > maxTokenSize) {
		return invalid("the idempotency token has %d bytes; it must have from %d to %d", size, minTokenSize, maxTokenSize)
	}
	if start := idempotency.GetStartTime(); start != nil && !start.IsValid() {
		return invalid("the idempotency start time is not a valid timestamp")
	}
	return nil
}

// spendToken reports whether the row has already seen the token, and records it if not. A token is a
// cell of its row, so it commits with the write and follows the row through splits and moves.
func (e *evaluation) spendToken(idempotency *bigtablepb.Idempotency) (replayed bool, err error) {
	if len(idempotency.GetToken()) == 0 {
		return false, nil
	}
	qualifier := append([]byte{tokenTag}, idempotency.GetToken()...)
	if entry, err := e.stored(cell.SystemFamily, qualifier, math.MaxInt64); entry != nil || err != nil {
		return entry != nil, err
	}
	recorded := e.now
	if start := idempotency.GetStartTime(); start.GetSeconds() != 0 || start.GetNanos() != 0 {
		if e.now.Sub(start.AsTime()).Abs() >= cell.SystemValueLife {
			return false, status.Errorf(codes.FailedPrecondition,
				"the idempotency start time %s is not within %v of the server's time, so an earlier attempt may have been applied and forgotten",
				start.AsTime().Format(time.RFC3339), cell.SystemValueLife)
		}
		// A client whose clock runs ahead may resend for longer, so its token must last longer.
		if start.AsTime().After(recorded) {
			recorded = start.AsTime()
		}
	}
	e.builder.Set(cell.SystemFamily, qualifier, recorded.UnixMicro(), nil)
	e.changes++
	return false, nil
}
