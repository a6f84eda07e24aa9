package test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestKillingALoneNodeLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	killAgainAndAgain(t, 1, 6)
}

// killAgainAndAgain kills every node under load: in odd rounds as soon as a journal has written a raft
// snapshot, and in even ones after a random number of writes.
func killAgainAndAgain(t *testing.T, nodes, rounds int) {
	const writers = 6
	random := testutil.Rand(t)
	f := startFederation(t, nodes, "--partition-size", "1MiB")
	f.createTable(f.Nodes[0], "t")
	book := &rowBook{fates: make(map[string]rowFate)}
	for round := range rounds {
		ctx, cancel := context.WithCancel(t.Context())
		var load sync.WaitGroup
		// A failure of the test must not leave the writers running.
		stopLoad := func() { cancel(); load.Wait() }
		t.Cleanup(stopLoad)
		for writer := range writers {
			table := f.openTable(f.Nodes[writer%nodes], "t")
			load.Go(func() { book.write(ctx, table, fmt.Sprintf("%d/%d", writer, round)) })
		}
		awaitAcknowledged(t, book, 50+random.Int64N(500))
		if round%2 == 1 {
			awaitJournalSnapshot(f)
		}
		// Freezing first leaves no node the time to react to another's death.
		for _, node := range f.Nodes {
			testutil.Must(t, node.Pause())
		}
		f.kill(f.Nodes...)
		stopLoad()
		f.start(f.Nodes...)
		if err := book.verify(patience(t), f.openTable(f.Nodes[round%nodes], "t")); err != nil {
			t.Fatalf("after kill %d: %v", round+1, err)
		}
	}
	t.Logf("%d writes were acknowledged over %d kills", book.acknowledged.Load(), rounds)
	f.run(f.Nodes[0], "check")
}

func awaitAcknowledged(t *testing.T, book *rowBook, more int64) {
	goal := book.acknowledged.Load() + more
	testutil.Eventually(t, limit, func() error {
		if got := book.acknowledged.Load(); got < goal {
			return fmt.Errorf("%d of %d writes are acknowledged", got, goal)
		}
		return nil
	})
}

// awaitJournalSnapshot returns within a millisecond or so of a new snapshot's taking its place.
func awaitJournalSnapshot(f *federation) {
	written := func() map[string]time.Time {
		paths, err := filepath.Glob(filepath.Join(f.Dir, "*", "journals", "*", "snapshot"))
		testutil.Must(f.t, err)
		times := make(map[string]time.Time)
		for _, path := range paths {
			if info, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
				testutil.Must(f.t, err)
				times[path] = info.ModTime()
			}
		}
		return times
	}
	for before, deadline := written(), time.Now().Add(limit); maps.Equal(before, written()); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatalf("no journal wrote a snapshot within %v", limit)
		}
	}
}

type rowFate int

const (
	rowAbsent rowFate = iota
	rowPresent
	// rowInDoubt means that the last change to the row got no answer.
	rowInDoubt
)

// rowBook writes and deletes rows of two cells, and remembers what the federation promised about each.
type rowBook struct {
	acknowledged atomic.Int64

	mu    sync.Mutex
	fates map[string]rowFate
}

func bookValue(key string) []byte { return noise(uint64(crc32.ChecksumIEEE([]byte(key))), 1500) }

// write adds rows under prefix until ctx ends, and deletes every fourth some time later.
func (b *rowBook) write(ctx context.Context, table *bigtable.Table, prefix string) {
	const deleteEvery, deleteLag = 4, 40
	for row := 0; ctx.Err() == nil; row++ {
		key, set := fmt.Sprintf("%s/%06d", prefix, row), bigtable.NewMutation()
		set.Set("f", "a", 0, bookValue(key))
		set.Set("f", "b", 0, []byte(key))
		b.apply(ctx, table, key, set, rowPresent)
		if old := fmt.Sprintf("%s/%06d", prefix, row-deleteLag); row%deleteEvery == 0 && b.fate(old) == rowPresent {
			remove := bigtable.NewMutation()
			remove.DeleteRow()
			b.apply(ctx, table, old, remove, rowAbsent)
		}
	}
}

func (b *rowBook) apply(ctx context.Context, table *bigtable.Table, key string, change *bigtable.Mutation, fate rowFate) {
	if table.Apply(ctx, key, change) == nil {
		b.acknowledged.Add(1)
	} else {
		fate = rowInDoubt
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fates[key] = fate
}

func (b *rowBook) fate(key string) rowFate {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.fates[key]
}

// verify compares the table with the book, while nothing writes. A row in doubt may be there or not,
// but not in part, and must from then on stay as it was read.
func (b *rowBook) verify(ctx context.Context, table *bigtable.Table) error {
	var wrong []error
	read := make(map[string]rowFate)
	err := table.ReadRows(ctx, bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		key, cells := row.Key(), row["f"]
		if read[key] = rowPresent; b.fates[key] == rowAbsent {
			wrong = append(wrong, fmt.Errorf("row %s was deleted or never written, and is there", key))
		}
		if len(cells) != 2 || !bytes.Equal(cells[0].Value, bookValue(key)) || string(cells[1].Value) != key {
			wrong = append(wrong, fmt.Errorf("row %s, of %d cells, is not as it was written", key, len(cells)))
		}
		return true
	})
	if err != nil {
		return err
	}
	for key, fate := range b.fates {
		if fate == rowPresent && read[key] != rowPresent {
			wrong = append(wrong, fmt.Errorf("row %s was acknowledged, and is lost", key))
		}
	}
	b.fates = read
	return errors.Join(wrong[:min(len(wrong), 10)]...)
}
