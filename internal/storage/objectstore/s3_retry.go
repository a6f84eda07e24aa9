package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"
)

const (
	requestTimeout = 15 * time.Second
	// slowestRate, in bytes a second, lengthens the timeout of a request that carries data.
	slowestRate = 256 << 10
)

// patience says how long a request is tried before the store counts as unavailable.
type patience struct {
	attempts int
	// pause comes before the second attempt, and doubles before each later one.
	pause, timeout time.Duration
}

var defaultPatience = patience{attempts: 5, pause: 100 * time.Millisecond, timeout: requestTimeout}

// errChanged says that an object is no longer the size that it was when it was opened.
var errChanged = fmt.Errorf("the object has changed size: %w", io.ErrUnexpectedEOF)

// requestError is a request's last failure. It does not unwrap, because the timeout of one attempt
// must not pass for the caller's deadline, nor a broken connection for a short object.
type requestError struct {
	what  string
	cause error
}

func (e requestError) Error() string { return fmt.Sprintf("%s: %v", e.what, e.cause) }

// response returns what the server answered to a failed request, if it answered.
func response(err error) (answer minio.ErrorResponse) {
	var failed requestError
	if errors.As(err, &failed) {
		err = failed.cause
	}
	errors.As(err, &answer)
	return answer
}

// try runs a request that moves size bytes and is safe to repeat.
func (p patience) try(ctx context.Context, what string, size int, request func(context.Context) error) error {
	timeout := p.timeout + time.Duration(size/slowestRate)*time.Second
	for attempt, pause := 1, p.pause; ; attempt, pause = attempt+1, 2*pause {
		attemptCtx, cancel := context.WithTimeout(ctx, timeout)
		err := request(attemptCtx)
		cancel()
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, errChanged):
			return fmt.Errorf("%s: %w", what, err)
		case response(err).Code == minio.NoSuchKey:
			return fmt.Errorf("%s: %w", what, ErrNotFound)
		case attempt >= p.attempts || !mayPass(response(err)):
			return unavailable(requestError{what, err})
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause/2 + rand.N(pause)):
		}
	}
}

// mayPass reports whether the same request could soon succeed.
func mayPass(answer minio.ErrorResponse) bool {
	switch answer.StatusCode {
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return true
	case http.StatusBadRequest:
		return slices.Contains([]string{"RequestTimeout", "BadDigest", "IncompleteBody", "ExpiredToken"}, answer.Code)
	case http.StatusNotImplemented:
		return false
	default:
		return answer.StatusCode < http.StatusMultipleChoices || answer.StatusCode >= http.StatusInternalServerError
	}
}
