package partitionscan

import (
	"errors"
	"os"
	"runtime"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestYieldRunsAGoroutineThatTheNetworkHasWoken(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	point, err := NewYieldPoint()
	testutil.Must(t, err)
	incoming, outgoing, err := os.Pipe()
	testutil.Must(t, err)
	var (
		received atomic.Int64
		reader   errgroup.Group
	)
	reader.Go(func() error {
		for {
			if _, err := incoming.Read(make([]byte, 1)); err != nil {
				return err
			}
			received.Add(1)
		}
	})
	const sends = 200
	yields := 0
	for sent := range int64(sends) {
		_, err := outgoing.Write([]byte{0})
		for ; err == nil && received.Load() <= sent; yields++ {
			err = point.Yield()
		}
		testutil.Must(t, err)
	}
	// With runtime.Gosched alone it takes thousands for each.
	if yields > 10*sends {
		t.Errorf("%d messages took %d yields", sends, yields)
	}
	testutil.Must(t, errors.Join(incoming.Close(), outgoing.Close(), point.Close()))
	if err := reader.Wait(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("the reader ended with %v", err)
	}
}

func TestManyMayYieldUntilThePointIsClosed(t *testing.T) {
	point, err := NewYieldPoint()
	testutil.Must(t, err)
	var callers errgroup.Group
	for range 8 {
		callers.Go(func() (err error) {
			for i := 0; i < 1000 && err == nil; i++ {
				err = point.Yield()
			}
			return err
		})
	}
	testutil.Must(t, errors.Join(callers.Wait(), point.Close()))
	if point.Yield() == nil {
		t.Error("a closed point gave no error")
	}
}
