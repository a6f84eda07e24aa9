// Package reload keeps a value in step with the files that it was read from.
package reload

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
)

// pollEvery is half of how long a change takes to count. Polling sees what file events miss: shared
// mounts, and the swapped links of mounted secrets.
const pollEvery = 500 * time.Millisecond

// Value is what some files held when they were last good.
type Value[T any] struct {
	paths   []string
	parse   func(contents []string) (*T, error)
	current atomic.Pointer[T]
	// failure is why the files were refused, until they are accepted again.
	failure atomic.Pointer[error]
	// seen is the last poll's reading, and judged the last that was parsed or complained of.
	seen, judged reading
}

// reading is the contents of each file, or why one could not be read.
type reading struct {
	contents []string
	err      error
}

func read(paths []string) (r reading) {
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return reading{err: err}
		}
		r.contents = append(r.contents, string(data))
	}
	return r
}

func (r reading) equal(other reading) bool { return slices.Equal(r.contents, other.contents) }

// Load reads paths and gives parse their contents, in order. Its errors are logged, so they must quote
// nothing from the files.
func Load[T any](parse func(contents []string) (*T, error), paths ...string) (*Value[T], error) {
	v := &Value[T]{paths: paths, parse: parse, seen: read(paths)}
	return v, v.adopt(v.seen)
}

func (v *Value[T]) adopt(r reading) error {
	v.judged = r
	if r.err != nil {
		return r.err
	}
	parsed, err := v.parse(r.contents)
	if err == nil {
		v.current.Store(parsed)
	}
	return err
}

// Get returns the value, which is a new pointer after each reload.
func (v *Value[T]) Get() *T { return v.current.Load() }

// Err returns why the value is not what the files now hold, or nil.
func (v *Value[T]) Err() error {
	if failure := v.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Poll looks at the files once, and reports each change once. It waits until two polls agree, since
// a file may be half written, or a certificate ahead of its key. Only one goroutine may poll.
func (v *Value[T]) Poll() (changed bool, err error) {
	before := v.seen
	if v.seen = read(v.paths); !v.seen.equal(before) || v.seen.equal(v.judged) {
		return false, nil
	}
	err = v.adopt(v.seen)
	v.failure.Store(&err)
	return err == nil, err
}

// Run polls until ctx ends. what names the files in the log.
func (v *Value[T]) Run(ctx context.Context, logger *slog.Logger, what string) {
	for notify.Wait(ctx, nil, notify.Beat(pollEvery)) == nil {
		if changed, err := v.Poll(); err != nil {
			logger.Error("cannot reload the "+what+"; the previous ones stay in force", "error", err)
		} else if changed {
			logger.Info("reloaded the " + what)
		}
	}
}
