package objectstore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// ailing is a real store in which one kind of call goes wrong.
type ailing struct {
	Store
	ailment atomic.Pointer[string]
}

func (a *ailing) suffer(ctx context.Context, call string) error {
	for *a.ailment.Load() == "hang" && ctx.Err() == nil {
		time.Sleep(time.Second)
	}
	if *a.ailment.Load() == call {
		return unavailable(errors.New("refused"))
	}
	return nil
}

func (a *ailing) Create(ctx context.Context, name string) (Upload, error) {
	if err := a.suffer(ctx, "write"); err != nil {
		return nil, err
	}
	return a.Store.Create(ctx, name)
}

func (a *ailing) OpenUncached(ctx context.Context, name string) (Object, error) {
	if err := a.suffer(ctx, "read"); err != nil {
		return nil, err
	}
	return a.Store.OpenUncached(ctx, name)
}

func (a *ailing) Delete(ctx context.Context, name string) error {
	if err := a.suffer(ctx, "delete"); err != nil {
		return err
	}
	return a.Store.Delete(ctx, name)
}

func TestAnIdleStoreThatAilsIsReportedWithinHalfAMinute(t *testing.T) {
	for ailment, want := range map[string]string{
		"write": "is failing: cannot write", "read": "is failing: cannot read", "delete": "is failing: cannot delete", "hang": "does not answer",
	} {
		synctest.Test(t, func(t *testing.T) {
			dir, err := Open(t.Context(), t.TempDir(), Options{})
			testutil.Must(t, err)
			store, board := &ailing{Store: dir}, health.NewBoard()
			store.ailment.Store(new(""))
			ctx, cancel := context.WithCancel(t.Context())
			var probing sync.WaitGroup
			defer probing.Wait()
			defer cancel()
			probing.Go(func() { Watch(store, "the store", board).Probe(ctx) })

			time.Sleep(probeEvery + probeAgain)
			store.ailment.Store(&ailment)
			time.Sleep(30 * time.Second)
			if got := fmt.Sprint(board.Problems()); !strings.Contains(got, dir.Location()+" "+want) {
				t.Errorf("with the ailment %q, the problems are %s", ailment, got)
			}
			if left, err := dir.List(ctx, ""); err != nil || len(left) > 1 {
				t.Errorf("with the ailment %q, the probe has left %q: %v", ailment, left, err)
			}
			store.ailment.Store(new(""))
			time.Sleep(5 * probeAgain)
			synctest.Wait()
			if left, err := dir.List(ctx, ""); err != nil || len(left) > 0 || len(board.Problems()) > 0 {
				t.Errorf("once cured of %q, the store holds %q and has the problems %v: %v", ailment, left, board.Problems(), err)
			}
		})
	}
}
