package raftgroup

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func tailPath(log *logStore) string {
	segments := log.state.current().Segments
	return log.filer.path(segments[len(segments)-1].info())
}

// fillSegment appends until another segment has been started and has one batch.
func fillSegment(t *testing.T, log *logStore) {
	for full := tailPath(log); tailPath(log) == full; {
		appendBatches(t, log, 1)
		// raft-wal rotates in the background, and a deletion waits for that.
		testutil.Must(t, log.wal.DeleteRange(0, 0))
	}
}

func sparePaths(t *testing.T, dir string) []string {
	paths, err := filepath.Glob(filepath.Join(dir, "*.wal"+tempSuffix))
	testutil.Must(t, err)
	return paths
}

// onReusedFile returns a log whose last segment is empty, in a file that was full of batches of the size
// that appendBatches makes. So an old batch starts wherever a new one ends.
func onReusedFile(t *testing.T, dir string) (log *logStore, old []byte) {
	log = mustOpenLog(t, dir)
	first := tailPath(log)
	fillSegment(t, log)
	old = readFile(t, first)
	_, last := log.bounds()
	appendBatches(t, log, 1)
	testutil.Must(t, log.DeleteRange(1, last))
	if len(sparePaths(t, dir)) != 1 {
		t.Fatal("the first segment was not kept")
	}
	fillSegment(t, log)
	if len(sparePaths(t, dir)) != 0 {
		t.Fatal("the spare was not used")
	}
	return log, old
}

func TestOldBatchesOfAReusedFileNeverJoinTheLog(t *testing.T) {
	t.Parallel()
	for batches := range 4 {
		dir := t.TempDir()
		log, old := onReusedFile(t, dir)
		appendBatches(t, log, batches)
		_, last := log.bounds()
		crash(t, log)

		// The zeros after the last batch never reached the disk.
		data := readFile(t, tailPath(log))
		end := soundBytes(log, data)
		testutil.Must(t, os.WriteFile(tailPath(log), slices.Concat(data[:end], old[end:]), 0o600))
		for range 2 {
			log = mustOpenLog(t, dir)
			wantLast(t, log, last)
			appendBatches(t, log, 1)
			last += 3
			crash(t, log)
		}
	}
}

func TestOldIndexOfAReusedFileDoesNotSealIt(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	appendBatches(t, log, 2)
	first := tailPath(log)
	end := soundBytes(log, readFile(t, first))
	// Dropping a suffix ends the segment with a batch that has only an index.
	testutil.Must(t, log.DeleteRange(6, 6))
	old := readFile(t, first)
	// This takes as many bytes as those six entries did.
	entry := &raft.Log{Index: 6, Term: 1, Data: make([]byte, end-walHeaderBytes-2*walFrameBytes-entryHeaderBytes)}
	testutil.Must(t, log.StoreLog(entry))
	crash(t, log)
	data := readFile(t, tailPath(log))
	if soundBytes(log, data) != end {
		t.Fatal("the batches do not end at the same offset")
	}
	testutil.Must(t, os.WriteFile(tailPath(log), slices.Concat(data[:end], old[end:]), 0o600))

	tail := tailPath(log)
	log = mustOpenLog(t, dir)
	defer crash(t, log)
	if wantLast(t, log, 6); tailPath(log) != tail {
		t.Error("the segment was sealed")
	}
}

func TestDamageInAReusedFileIsReported(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log, old := onReusedFile(t, dir)
	appendBatches(t, log, 1)
	end := soundBytes(log, readFile(t, tailPath(log)))
	appendBatches(t, log, 1)
	crash(t, log)
	// The disk lost the write of the first batch.
	testutil.Must(t, os.WriteFile(tailPath(log), slices.Concat(old[:end], readFile(t, tailPath(log))[end:]), 0o600))
	_, err := openTestLog(dir)
	wantError(t, err, ErrDamaged)
}

func TestFileWithLaterEntriesIsNotReused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	defer crash(t, log)
	fillSegment(t, log)
	_, last := log.bounds()
	testutil.Must(t, log.DeleteRange(1, last))
	kept := sparePaths(t, dir)
	// A snapshot has replaced a longer log, whose old entries would pass for the new ones.
	testutil.Must(t, log.StoreLog(testEntry(1, 4)))
	if len(kept) == 0 || !slices.Equal(sparePaths(t, dir), kept) {
		t.Errorf("the spares were %v, and are %v", kept, sparePaths(t, dir))
	}
}

func TestSparesAreFewAndMayBeRemoved(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	for range maxSpares + 3 {
		fillSegment(t, log)
	}
	appendBatches(t, log, 1)
	_, last := log.bounds()
	testutil.Must(t, log.DeleteRange(1, last-1))
	kept := sparePaths(t, dir)
	if len(kept) != maxSpares {
		t.Fatalf("%d spares, want %d", len(kept), maxSpares)
	}
	testutil.Must(t, RemoveSpares(dir))
	if left := sparePaths(t, dir); len(left) > 0 {
		t.Errorf("RemoveSpares left %v", left)
	}
	fillSegment(t, log)
	appendBatches(t, log, 1)
	_, last = log.bounds()
	testutil.Must(t, log.DeleteRange(1, last-1))
	if len(sparePaths(t, dir)) == 0 {
		t.Error("no spare was kept after the removal")
	}
	testutil.Must(t, log.Close())
	if left := sparePaths(t, dir); len(left) > 0 {
		t.Errorf("a closed log left %v", left)
	}
}

// A segment that was listed but not yet made at a crash keeps the size that was then in force.
func TestFileOfAnEarlierSizeIsNotReusedForALargerOne(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	testutil.Must(t, log.state.update(func(state *storedState) { state.Witness = nil }))
	crash(t, log)
	open := func() *logStore {
		log, err := openLogStore(dir, 4*minSegmentBytes, newLogFS(), newFault(), slog.New(slog.DiscardHandler))
		testutil.Must(t, err)
		return log
	}
	log = open()
	fillSegment(t, log)
	_, last := log.bounds()
	appendBatches(t, log, 1)
	testutil.Must(t, log.DeleteRange(1, last))
	fillSegment(t, log)
	_, last = log.bounds()
	testutil.Must(t, log.Close())
	log = open()
	defer crash(t, log)
	wantLast(t, log, last)
}

func TestLossOfTheLastBatchsFirstSectorIsLogged(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	appendBatches(t, log, 1)
	end := soundBytes(log, readFile(t, tailPath(log)))
	testutil.Must(t, log.StoreLog(testEntry(4, 2000)))
	crash(t, log)
	data := readFile(t, tailPath(log))
	clear(data[end:512])
	testutil.Must(t, os.WriteFile(tailPath(log), data, 0o600))
	var logged bytes.Buffer
	log, err := openLogStore(dir, minSegmentBytes, newLogFS(), newFault(), slog.New(slog.NewTextHandler(&logged, nil)))
	testutil.Must(t, err)
	defer crash(t, log)
	if wantLast(t, log, 3); !bytes.Contains(logged.Bytes(), []byte("dropping an incomplete write")) {
		t.Errorf("the log says %q", logged.String())
	}
}

func TestReusedFilesEndCleanlyAtEveryOffset(t *testing.T) {
	t.Parallel()
	random, dir := testutil.Rand(t), t.TempDir()
	var warnings bytes.Buffer
	next := uint64(1)
	for range 20 {
		testutil.Must(t, prepareDir(dir))
		log, err := openLogStore(dir, 8*pageBytes, newLogFS(), newFault(), slog.New(slog.NewTextHandler(&warnings, &slog.HandlerOptions{Level: slog.LevelWarn})))
		testutil.Must(t, err)
		wantLast(t, log, next-1)
		for range 30 + random.IntN(20) {
			// A third of the batches end just at, or just short of, the end of a page.
			size := random.IntN(2 * pageBytes)
			if random.IntN(3) == 0 {
				testutil.Must(t, log.wal.DeleteRange(0, 0))
				used := max(soundBytes(log, readFile(t, tailPath(log))), walHeaderBytes) % pageBytes
				size = 2*pageBytes - int(used) - (2+random.IntN(2))*walFrameBytes - entryHeaderBytes
			}
			entry := &raft.Log{Index: next, Term: 1, Data: bytes.Repeat([]byte{0xee}, size)}
			testutil.Must(t, errors.Join(log.StoreLog(entry), log.DeleteRange(0, next-1)))
			next++
		}
		crash(t, log)
	}
	if warnings.Len() > 0 {
		t.Error(warnings.String())
	}
}
