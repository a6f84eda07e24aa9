package grant

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const (
	mib      = 1 << 20
	poolSize = 16 * mib
	// whole is a charge that takes all of the pool.
	whole = poolSize - baseBytes
)

type caller struct {
	pool   *Pool
	client Client
}

func (c caller) BecomeLarge() (*Pool, Client) { return c.pool, c.client }

func newPool() *Pool { return NewPool(Config{Size: poolSize, Most: 2 * poolSize, MaxWaiting: 8}) }

func (p *Pool) account(ctx context.Context, client string) *Account {
	return &Account{Context: ctx, Call: caller{p, Client{Key: client}}}
}

func (p *Pool) await(t *testing.T, holds func(Stats) bool) {
	t.Helper()
	testutil.Eventually(t, time.Minute, func() error {
		if stats := p.Stats(); !holds(stats) {
			return fmt.Errorf("the pool is at %+v", stats)
		}
		return nil
	})
}

// lineUp has a call of each client wait for the whole pool, in that order, and returns the place of each as it ends.
func lineUp(t *testing.T, p *Pool, clients ...string) (ended <-chan int, errs []error) {
	done := make(chan int, len(clients))
	errs = make([]error, len(clients))
	for i, client := range clients {
		go func() {
			a := p.account(t.Context(), client)
			errs[i] = a.Insist(Copies, whole)
			done <- i
			a.LetGo()
		}()
		p.await(t, func(s Stats) bool { return s.Waits == int64(i+1) })
	}
	return done, errs
}

func TestClientsTakeTurnsAndAFullLineDropsTheGreediest(t *testing.T) {
	p := newPool()
	holder := p.account(t.Context(), "holder")
	testutil.Must(t, holder.Hold(Copies, whole))
	ended, errs := lineUp(t, p, "a", "a", "a", "a", "a", "a", "b", "b", "c")
	if dropped := <-ended; dropped != 5 || status.Code(errs[dropped]) != codes.Unavailable {
		t.Fatalf("call %d left the full line with %v", dropped, errs[dropped])
	}
	holder.LetGo()
	var order []int
	for range 8 {
		next := <-ended
		testutil.Must(t, errs[next])
		order = append(order, next)
	}
	if want := []int{0, 6, 8, 1, 7, 2, 3, 4}; !slices.Equal(order, want) || p.Stats().Refused != 1 {
		t.Errorf("served in the order %v, want %v; the pool is at %+v", order, want, p.Stats())
	}
}

func TestGrowingCallsNeverDeadlockOrOverdraw(t *testing.T) {
	p, random := newPool(), testutil.Rand(t)
	var (
		callers errgroup.Group
		inUse   atomic.Int64
	)
	for i := range 8 {
		sizes := []int{random.IntN(4 * mib), random.IntN(4 * mib), random.IntN(4 * mib)}
		callers.Go(func() error {
			a := p.account(t.Context(), fmt.Sprint(i%3))
			for done := 0; done < 50; {
				err := errors.Join(a.Hold(Value, sizes[0]), a.Hold(Row, sizes[1]))
				if err == nil {
					err = a.Hold(Copies, sizes[2])
				}
				if err != nil {
					if err := a.Await(0, nil); err != nil {
						return err
					}
					continue
				}
				bytes := int64(sizes[0] + sizes[1] + sizes[2])
				if all := inUse.Add(bytes); all > poolSize+poolSize/aloneShare {
					return fmt.Errorf("%d bytes are in use", all)
				}
				runtime.Gosched()
				inUse.Add(-bytes)
				a.LetGo()
				done++
			}
			return nil
		})
	}
	testutil.Must(t, callers.Wait())
	if stats := p.Stats(); stats.Held != 0 || stats.Waiting != 0 {
		t.Errorf("the pool was left at %+v", stats)
	}
}

func TestACallLargerThanThePoolIsServedAloneOrToldWhyNot(t *testing.T) {
	p := newPool()
	other, large := p.account(t.Context(), "a"), p.account(t.Context(), "b")
	testutil.Must(t, other.Hold(Copies, poolSize/2))
	served := make(chan error)
	go func() { served <- large.Insist(Value, poolSize*3/2) }()
	p.await(t, func(s Stats) bool { return s.Waiting == 1 })
	if err := p.account(t.Context(), "c").Hold(Value, LargeBytes); !errors.Is(err, ErrShort) {
		t.Errorf("a small call passed the line: %v", err)
	}
	other.LetGo()
	testutil.Must(t, <-served)
	if err := large.Hold(Row, poolSize); status.Code(err) != codes.FailedPrecondition || !IsRefusal(err) {
		t.Errorf("got %v, want FAILED_PRECONDITION", err)
	}
}

func TestAWaitEndsBeforeItsDeadlineAndBeatsMeanwhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool()
		testutil.Must(t, p.account(t.Context(), "a").Hold(Copies, whole))
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		late, beats := p.account(ctx, "b"), 0
		if err := late.Hold(Value, mib); !errors.Is(err, ErrShort) {
			t.Fatalf("got %v", err)
		}
		err := late.Await(2*time.Second, func() error { beats++; return nil })
		if status.Code(err) != codes.Unavailable || ctx.Err() != nil || beats != 9 || p.Stats().Waiting != 0 {
			t.Errorf("got %v after %d beats, with the pool at %+v", err, beats, p.Stats())
		}
	})
}

func TestAScanYieldsOnlyAfterItsTurnAndToSomebody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool()
		scan, other := p.account(t.Context(), "a"), p.account(t.Context(), "b")
		testutil.Must(t, scan.Hold(Copies, whole))
		time.Sleep(turnTime)
		testutil.Must(t, scan.Yield())
		go func() { testutil.Must(t, other.Insist(Copies, whole)) }()
		synctest.Wait()
		if err := scan.Yield(); !errors.Is(err, ErrShort) {
			t.Fatalf("got %v", err)
		}
		go func() { testutil.Must(t, scan.Await(0, nil)) }()
		synctest.Wait()
		testutil.Must(t, other.Yield())
		other.LetGo()
	})
}

// send prepares a message, and returns the reader through which gRPC would write it.
func send(t *testing.T, a *Account, bytes int) *mem.Reader {
	prepared, err := a.Prepare(Encoded{mem.SliceBuffer(make([]byte, bytes))})
	testutil.Must(t, err)
	defer mem.BufferSlice(prepared).Free()
	return mem.BufferSlice(prepared).Reader()
}

func TestAResponseIsChargedUntilItIsWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, hungUp := newPool(), false
		slow := &Account{Context: t.Context(), Call: caller{p, Client{Key: "slow", HangUp: func() { hungUp = true }}}}
		wire := send(t, slow, 10*mib)
		slow.LetGo()
		waiter := p.account(t.Context(), "other")
		go func() { testutil.Must(t, waiter.Insist(Copies, whole)) }()
		// A reader that moves is not stalled, however long it takes.
		for wire.Remaining() > 0 {
			time.Sleep(stallTime / 2)
			if stats := p.Stats(); stats.Held != 10*mib || stats.Waiting != 1 || hungUp {
				t.Fatalf("with %d bytes unwritten, the pool is at %+v", wire.Remaining(), stats)
			}
			_, err := wire.Discard(2 * stepBytes)
			testutil.Must(t, err)
		}
		testutil.Must(t, wire.Close())
		if stats := p.Stats(); stats.Waiting != 0 || slow.IsBehind() {
			t.Errorf("the pool is at %+v", stats)
		}
	})
}

func TestAStalledReaderIsPausedAndOnlyThenDisconnected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool()
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		stalled := &Account{Context: ctx, Call: caller{p, Client{Key: "stalled", HangUp: hangUp}}}
		testutil.Must(t, stalled.Hold(Value, 4*mib))
		send(t, stalled, 5*mib)
		ended := make(chan error, 1)
		go func() {
			if err := stalled.Drain(); !errors.Is(err, ErrShort) {
				t.Errorf("got %v", err)
			}
			ended <- stalled.Await(0, nil)
		}()
		time.Sleep(time.Hour)
		if stats := p.Stats(); stats.Paused != 0 {
			t.Fatalf("with nobody waiting, the pool is at %+v", stats)
		}
		other := p.account(t.Context(), "other")
		testutil.Must(t, other.Insist(Copies, 8*mib))
		if stats := p.Stats(); stats.Paused != 1 || stats.HungUp != 0 || stats.Held != 13*mib+baseBytes {
			t.Fatalf("once the other fits, the pool is at %+v", stats)
		}
		testutil.Must(t, other.Insist(Copies, whole))
		if err := <-ended; status.Code(err) != codes.Canceled || p.Stats().HungUp != 1 {
			t.Errorf("got %v, with the pool at %+v", err, p.Stats())
		}
	})
}

func TestWhatAPeerLeavesUnreadIsWrittenOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool()
		leg := p.account(t.Context(), "peer")
		send(t, leg, 10*mib)
		leg.LetGo()
		testutil.Must(t, p.account(t.Context(), "peer").Insist(Copies, whole))
		if stats := p.Stats(); stats.HungUp != 0 || !leg.IsBehind() {
			t.Errorf("the pool is at %+v", stats)
		}
	})
}

func TestATurnIsHeldByOneAtATimeUntilItsLeaseEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turn, began := NewTurn(), time.Now()
		testutil.Must(t, turn.Take(t.Context(), "first"))
		time.AfterFunc(time.Second, func() { turn.Give("first") })
		testutil.Must(t, turn.Take(t.Context(), "hung"))
		testutil.Must(t, turn.Take(t.Context(), "third"))
		turn.Give("hung")
		if waited := time.Since(began); waited != time.Second+lease || turn.holder != "third" {
			t.Errorf("after %v the turn is %v's", waited, turn.holder)
		}
	})
}
