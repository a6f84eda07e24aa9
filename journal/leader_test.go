package journal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/testing/peertest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// lone is a journal with one voter, on real raft and real files.
type lone struct {
	*Leader
	t        testing.TB
	config   Config
	stop     func()
	sequence atomic.Uint64
}

func newLone(t testing.TB, size int64) *lone {
	mesh := peertest.New(t, 1)
	l := &lone{t: t, config: Config{
		Service: 1, Node: mesh.IDs[0], Dir: t.TempDir(), Network: mesh.Network(mesh.IDs[0]), Bootstrap: true, Size: size,
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}}
	l.start()
	t.Cleanup(func() { l.stop() })
	testutil.Must(t, l.Own(&Ownership{Adopt: []grant{{everything, 1}}}))
	return l
}

func (l *lone) start() {
	j, err := Open(l.config)
	testutil.Must(l.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	elected := make(chan *Leader, 1)
	var leading sync.WaitGroup
	leading.Go(func() {
		j.Lead(ctx, func(ctx context.Context, leader *Leader) { elected <- leader; <-ctx.Done() })
	})
	l.stop = sync.OnceFunc(func() {
		cancel()
		testutil.Must(l.t, j.Close())
		leading.Wait()
	})
	select {
	case l.Leader = <-elected:
	case <-time.After(time.Minute):
		l.t.Fatal("no leader")
	}
}

func (l *lone) write(ctx context.Context, changes ...string) error {
	id := RequestID{Session: testSession, Sequence: l.sequence.Add(1)}
	outcome, err := l.Write(ctx, &Write{ID: id, Table: testTable, Batch: batchOf(changes...)})
	if err == nil && outcome.Verdict != Applied {
		err = fmt.Errorf("verdict %d", outcome.Verdict)
	}
	return err
}

func TestConcurrentWritesShareEntriesAndSurviveASnapshotAndRestart(t *testing.T) {
	const writers, each = 32, 40
	l, want := newLone(t, testSize), make(map[string]string)
	var wg sync.WaitGroup
	for w := range writers {
		for i := range each {
			want[fmt.Sprint(w, "/", i)] = "v"
		}
		wg.Go(func() {
			for i := range each {
				if err := l.write(t.Context(), fmt.Sprint(w, "/", i, "=v")); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if entries := l.State().Index(); entries >= writers*each {
		t.Errorf("%d writes took %d entries", writers*each, entries)
	}
	testutil.Must(t, l.Seal())
	testutil.Must(t, l.Release(l.State().SealedThrough(), nil))
	testutil.Eventually(t, time.Minute, func() error {
		_, err := os.Stat(filepath.Join(l.config.Dir, "snapshot"))
		return err
	})
	testutil.Must(t, l.write(t.Context(), "last=v"))
	want["last"] = "v"

	l.stop()
	if err := l.write(t.Context(), "late=v"); !errors.Is(err, raftgroup.ErrNotLeader) {
		t.Errorf("a write after the term got %v", err)
	}
	l.start()
	if got := contents(t, l.State(), &metadata.Partition{Range: everything}); !maps.Equal(got, want) {
		t.Fatalf("%d rows came back, want %d", len(got), len(want))
	}
}

func TestWritersStopWhenNothingIsReleased(t *testing.T) {
	l, value := newLone(t, testSize), strings.Repeat("v", 200<<10)
	for i := 0; l.State().Bytes() < stopAt*testSize; i++ {
		testutil.Must(t, l.write(t.Context(), fmt.Sprint(i, "=", value)))
	}
	full := l.State()
	if len(full.sealed) < slowdownAt {
		t.Fatalf("%d generations were sealed for size", len(full.sealed))
	}
	impatient, cancel := context.WithTimeout(t.Context(), 3*maxSlowdown)
	defer cancel()
	if err := l.write(impatient, "stopped=v"); !errors.Is(err, context.DeadlineExceeded) || l.State().Bytes() != full.Bytes() {
		t.Fatalf("a write to a full journal got %v", err)
	}

	resumed := make(chan error, 1)
	go func() { resumed <- l.write(t.Context(), "resumed=v") }()
	testutil.Must(t, l.Release(full.SealedThrough(), []Floor{{everything, full.SealedThrough()}}))
	testutil.Must(t, <-resumed)
}

func TestSlowdownRisesWithTheBacklog(t *testing.T) {
	pause := func(held int64) time.Duration { return slowdown(held, 10<<10, testSize) }
	if none, some, most := pause(2*testSize), pause(2*testSize+testSize/2), pause(9*testSize); none != 0 || some <= 0 || most != pause(3*testSize) || most <= some {
		t.Fatalf("pauses %v, %v, %v", none, some, most)
	}
}

func TestBadWritesNeverReachTheLog(t *testing.T) {
	l := newLone(t, testSize)
	before := l.State().Index()
	for name, write := range map[string]*Write{
		"truncated": {Batch: batchOf("a=1", "b=2")[:30]},
		"empty row": {Batch: batchOf("=1")},
		"too large": {Batch: batchOf("a=1"), Result: make([]byte, maxWriteBytes)},
	} {
		if _, err := l.Write(t.Context(), write); !errors.Is(err, ErrInvalid) || l.State().Index() != before {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
