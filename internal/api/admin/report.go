package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/base/wire"
)

type (
	reportSender   = grpc.ServerStreamingServer[wire.Report]
	reportReceiver = grpc.ServerStreamingClient[wire.Report]
)

func encode[T any](result T, stale bool) (*wire.Report, error) {
	encoded, err := json.Marshal(result)
	return &wire.Report{Json: encoded, Stale: stale}, err
}

// decode takes what a call returns.
func decode[T any](report *wire.Report, err error) (T, error) {
	var result T
	if err != nil {
		return result, err
	}
	if err := json.Unmarshal(report.GetJson(), &result); err != nil {
		return result, fmt.Errorf("the node's answer makes no sense, perhaps because it runs another release: %w", err)
	}
	return result, nil
}

func send[T any](stream reportSender, result T, stale bool) error {
	report, err := encode(result, stale)
	if err != nil {
		return err
	}
	return stream.Send(report)
}

func progressTo(stream reportSender) progressFunc {
	return func(done, total int64) error { return stream.Send(&wire.Report{Done: done, Total: total}) }
}

// receive hands each report of a stream to take, until the stream ends.
func receive(stream reportReceiver, take func(*wire.Report) error) error {
	for {
		report, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = take(report)
		}
		if err != nil {
			return err
		}
	}
}

// await returns the one result of a stream, and tells progress of the reports before it.
func await[T any](stream reportReceiver, err error, progress func(done, total int64)) (T, error) {
	var last *wire.Report
	if err == nil {
		err = receive(stream, func(report *wire.Report) error {
			if last = report; len(report.GetJson()) == 0 {
				progress(report.GetDone(), report.GetTotal())
			}
			return nil
		})
	}
	return decode[T](last, err)
}
