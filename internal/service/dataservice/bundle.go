package dataservice

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/base/wire"
)

// linger is how long an answer waits for others to share its message.
const linger = time.Millisecond

// WriteBundle implements wire.DataServer.
func (h *Host) WriteBundle(request *wire.WriteBundleRequest, stream grpc.ServerStreamingServer[wire.WriteBundleResponse]) error {
	return answerBundle(stream.Context(), request.GetWrites(), h.write, stream.Send)
}

// answerBundle returns only once every write has ended, so that a server that stops can wait for them.
func answerBundle(
	ctx context.Context, writes []*wire.WriteRequest,
	write func(context.Context, *wire.WriteRequest) *wire.WriteResponse, send func(*wire.WriteBundleResponse) error,
) error {
	var writers sync.WaitGroup
	defer writers.Wait()
	finished := make(chan *wire.WriteAnswer, len(writes))
	for place, request := range writes {
		writers.Go(func() {
			ctx := ctx
			// Otherwise a stalled write could be logged long after its caller had given up.
			if patience := time.Duration(request.GetPatienceNanos()); patience > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, patience)
				defer cancel()
			}
			finished <- &wire.WriteAnswer{Place: uint32(place), Response: write(ctx, request)}
		})
	}
	for left := len(writes); left > 0; {
		answers := collect(finished, left)
		if err := send(&wire.WriteBundleResponse{Answers: answers}); err != nil {
			return err
		}
		left -= len(answers)
	}
	return nil
}

// collect waits for an answer, and then briefly for the others that are left.
func collect(finished <-chan *wire.WriteAnswer, left int) []*wire.WriteAnswer {
	answers := append(make([]*wire.WriteAnswer, 0, left), <-finished)
	late := time.NewTimer(linger)
	defer late.Stop()
	for len(answers) < left {
		select {
		case answer := <-finished:
			answers = append(answers, answer)
		case <-late.C:
			return answers
		}
	}
	return answers
}
