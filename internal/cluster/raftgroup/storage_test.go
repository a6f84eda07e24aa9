package raftgroup

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func openTestLog(dir string) (*logStore, error) {
	return openLogStore(dir, minSegmentBytes, newLogFS(), newFault(), slog.New(slog.DiscardHandler))
}

func mustOpenLog(t *testing.T, dir string) *logStore {
	t.Helper()
	log, err := openTestLog(dir)
	testutil.Must(t, err)
	return log
}

// crash lets go of the files without the witness that Close leaves.
func crash(t *testing.T, log *logStore) { testutil.Must(t, log.wal.Close()) }

func testEntry(index uint64, size int) *raft.Log {
	return &raft.Log{Index: index, Term: 1, Data: fmt.Appendf(nil, "entry-%0*d", size, index)}
}

// appendBatches appends batches of three small entries.
func appendBatches(t *testing.T, log *logStore, batches int) {
	t.Helper()
	for range batches {
		_, last := log.bounds()
		testutil.Must(t, log.StoreLogs([]*raft.Log{testEntry(last+1, 4), testEntry(last+2, 4), testEntry(last+3, 4)}))
	}
}

func onlySegment(t *testing.T, dir string) (path string, data []byte) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*.wal"))
	testutil.Must(t, err)
	if len(paths) != 1 {
		t.Fatalf("segments %v, want one", paths)
	}
	return paths[0], readFile(t, paths[0])
}

// soundBytes returns where the whole batches end in the data of the log's last segment.
func soundBytes(log *logStore, data []byte) int64 {
	state := log.state.current()
	return soundPrefix(data, state.Salt, state.Segments[len(state.Segments)-1].Base).bytes
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	testutil.Must(t, err)
	return data
}

func writeFlipped(t *testing.T, path string, data []byte, at int) {
	t.Helper()
	data = bytes.Clone(data)
	data[at] ^= 0x55
	testutil.Must(t, os.WriteFile(path, data, 0o600))
}

func wantLast(t *testing.T, log *logStore, want uint64) {
	t.Helper()
	if _, last := log.bounds(); last != want {
		t.Fatalf("the log ends at %d, want %d", last, want)
	}
}

func TestDamageToAnyByteOfASyncedBatchIsReported(t *testing.T) {
	t.Parallel()
	for name, closed := range map[string]bool{"after a crash": false, "after Close": true} {
		dir := t.TempDir()
		log := mustOpenLog(t, dir)
		appendBatches(t, log, 2)
		_, twoBatches := onlySegment(t, dir)
		appendBatches(t, log, 1)
		path, data := onlySegment(t, dir)
		covered := data
		if closed {
			testutil.Must(t, log.Close())
		} else {
			crash(t, log)
			covered = twoBatches
		}
		end := int(soundBytes(log, covered))
		for at := range end {
			writeFlipped(t, path, data, at)
			log, err := openTestLog(dir)
			if err == nil {
				// A commit frame has three unused bytes, so nothing may have been lost.
				wantLast(t, log, 9)
				for index := range uint64(9) {
					testutil.Must(t, log.read(index+1, new(raft.Log)))
				}
				crash(t, log)
			} else if !errors.Is(err, ErrDamaged) {
				t.Fatalf("%s, byte %d: %v", name, at, err)
			}
		}
	}
}

func TestTruncatedTailIsReportedEvenAfterACrash(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	appendBatches(t, log, 3)
	crash(t, log)
	path, data := onlySegment(t, dir)
	testutil.Must(t, os.Truncate(path, soundBytes(log, data)/2))
	_, err := openTestLog(dir)
	wantError(t, err, ErrDamaged)
}

func TestTornBatchIsDroppedWholeAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	appendBatches(t, log, 1)
	_, before := onlySegment(t, dir)
	appendBatches(t, log, 1)
	crash(t, log)
	path, after := onlySegment(t, dir)
	state := readFile(t, filepath.Join(dir, stateName))
	start, end := int(soundBytes(log, before)), int(soundBytes(log, after))
	for hole := start; hole < end; hole += 16 {
		// Pages reach the disk in any order, so what follows the hole may be there.
		torn := bytes.Clone(after)
		clear(torn[hole : hole+16])
		testutil.Must(t, os.WriteFile(path, torn, 0o600))
		testutil.Must(t, os.WriteFile(filepath.Join(dir, stateName), state, 0o600))
		log := mustOpenLog(t, dir)
		wantLast(t, log, 3)
		testutil.Must(t, log.StoreLog(testEntry(4, 4)))
		crash(t, log)
		log = mustOpenLog(t, dir)
		wantLast(t, log, 4)
		crash(t, log)
	}
}

func TestCrashBetweenFillingASegmentAndStartingTheNext(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	appendBatches(t, log, 1)
	beforeRotation := readFile(t, filepath.Join(dir, stateName))
	full, _ := onlySegment(t, dir)
	testutil.Must(t, log.StoreLog(testEntry(4, minSegmentBytes)))
	crash(t, log)
	testutil.Must(t, removeMatching(dir, func(name string) bool { return name != filepath.Base(full) }))
	testutil.Must(t, os.WriteFile(filepath.Join(dir, stateName), beforeRotation, 0o600))

	log = mustOpenLog(t, dir)
	appendBatches(t, log, 1)
	testutil.Must(t, log.Close())
	log = mustOpenLog(t, dir)
	defer crash(t, log)
	wantLast(t, log, 7)
	var entry raft.Log
	testutil.Must(t, log.read(4, &entry))
	if !bytes.Equal(entry.Data, testEntry(4, minSegmentBytes).Data) {
		t.Fatal("the entry that filled the segment has changed")
	}
}

func TestLogMatchesAModelThroughTrimsAndCrashes(t *testing.T) {
	t.Parallel()
	random, dir := testutil.Rand(t), t.TempDir()
	log := mustOpenLog(t, dir)
	var model []*raft.Log
	next := uint64(1)
	for step := range 200 {
		switch n := random.IntN(len(model) + 1); random.IntN(9) {
		case 0:
			if n > 0 {
				testutil.Must(t, log.DeleteRange(model[0].Index, model[n-1].Index))
				model = model[n:]
			}
		case 1:
			if n < len(model) {
				testutil.Must(t, log.DeleteRange(model[n].Index, next-1))
				next, model = model[n].Index, model[:n]
			}
		case 2:
			crash(t, log)
			log = mustOpenLog(t, dir)
		case 3:
			testutil.Must(t, log.Close())
			log = mustOpenLog(t, dir)
		default:
			if len(model) == 0 {
				next = 1 + random.Uint64N(2*next)
			}
			entry := testEntry(next, random.IntN(2000))
			entry.Term = uint64(step + 1)
			testutil.Must(t, log.StoreLog(entry))
			next, model = next+1, append(model, entry)
		}
		if first, last := log.bounds(); (len(model) == 0 && last != 0) || (len(model) > 0 && (first != model[0].Index || last != next-1)) {
			t.Fatalf("step %d: the log spans %d to %d, want %d entries before %d", step, first, last, len(model), next)
		}
		for _, want := range model {
			var got raft.Log
			testutil.Must(t, log.read(want.Index, &got))
			if got.Term != want.Term || !bytes.Equal(got.Data, want.Data) {
				t.Fatalf("step %d: entry %d differs", step, want.Index)
			}
		}
	}
	testutil.Must(t, log.Close())
}

// stoppedReplica leaves a snapshot, sealed segments after it and a tail.
func stoppedReplica(t *testing.T) (c *cluster, dir string, segments []string) {
	c = newCluster(t, 1, 0)
	testutil.Must(t, c.write("early", 60, 1000).TakeSnapshot(t.Context()))
	for range 4 {
		c.write("late", 10, 1000)
	}
	c.write("last", 1, 1)
	c.stop("n0")
	segments, err := filepath.Glob(filepath.Join(c.path("n0"), "*.wal"))
	testutil.Must(t, err)
	return c, c.path("n0"), segments
}

func TestOpenReportsEveryLostOrDamagedFile(t *testing.T) {
	t.Parallel()
	c, dir, segments := stoppedReplica(t)
	refused := func(what string) {
		t.Helper()
		if _, err := c.open("n0"); !errors.Is(err, ErrDamaged) && !errors.Is(err, os.ErrNotExist) {
			t.Fatalf("%s: got error %v", what, err)
		}
	}
	for _, path := range append(segments, filepath.Join(dir, stateName), filepath.Join(dir, snapshotName)) {
		data := readFile(t, path)
		testutil.Must(t, os.Remove(path))
		refused("without " + path)
		if filepath.Ext(path) != ".wal" {
			for _, at := range []int{0, 12, len(data) / 2, len(data) - 1} {
				writeFlipped(t, path, data, at)
				refused(fmt.Sprintf("byte %d of %s", at, path))
			}
			testutil.Must(t, os.WriteFile(path, data[:len(data)-frameHeaderBytes], 0o600))
			refused("a short " + path)
		} else if at := bytes.Index(data, []byte("late-")); at >= 0 {
			writeFlipped(t, path, data, at)
			refused("an entry in " + path)
		}
		testutil.Must(t, os.WriteFile(path, data, 0o600))
	}
	c.start("n0")
	if items := c.converge(); len(items) != 101 {
		t.Fatalf("%d items are left after the refusals, want 101", len(items))
	}
}

func TestOpenFinishesAnInterruptedDestroy(t *testing.T) {
	t.Parallel()
	c, dir, segments := stoppedReplica(t)
	testutil.Must(t, os.WriteFile(filepath.Join(dir, destroyedName), nil, 0o600))
	testutil.Must(t, os.Remove(segments[0]))
	c.start("n0")
	if items := c.converge(); len(items) != 0 {
		t.Fatalf("%d items outlived Destroy", len(items))
	}
	c.stop("n0")
	for range 2 {
		testutil.Must(t, Destroy(dir))
	}
	if _, err := os.Stat(dir); !os.IsNotExist(err) {
		t.Fatalf("the directory is still there: %v", err)
	}
}

func TestOpenClearsALogThatAnInstalledSnapshotSupersedes(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ index, term, wantLast uint64 }{{20, 2, 0}, {5, 2, 0}, {5, 1, 9}} {
		log := mustOpenLog(t, t.TempDir())
		appendBatches(t, log, 3)
		testutil.Must(t, log.follow(test.index, test.term))
		wantLast(t, log, test.wantLast)
		testutil.Must(t, log.StoreLog(testEntry(max(test.index, test.wantLast)+1, 1)))
		testutil.Must(t, log.Close())
	}
}

func TestChunkedStreamNeverEndsCleanlyWhenDamaged(t *testing.T) {
	t.Parallel()
	text := strings.Repeat("a", chunkBytes) + strings.Repeat("b", chunkBytes) + "c"
	var buffer bytes.Buffer
	w := newChunkWriter(&buffer)
	_, err := io.WriteString(w, text)
	testutil.Must(t, errors.Join(err, w.Close()))
	sound, frame := buffer.Bytes(), frameHeaderBytes+chunkBytes
	if got, err := io.ReadAll(&chunkReader{r: bytes.NewReader(sound)}); err != nil || string(got) != text {
		t.Fatalf("read %d bytes of %d: %v", len(got), len(text), err)
	}
	for name, damaged := range map[string][]byte{
		"empty":             nil,
		"cut at a boundary": sound[:frame],
		"cut in a chunk":    sound[:frame+100],
		"zeroed":            slices.Concat(sound[:frame], make([]byte, frame)),
		"missing a chunk":   slices.Concat(sound[:frame], sound[2*frame:]),
	} {
		if _, err := io.ReadAll(&chunkReader{r: bytes.NewReader(damaged)}); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got error %v", name, err)
		}
	}
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	t.Parallel()
	var buffer bytes.Buffer
	_, err := writeFrame(&buffer, 0, []byte{formatVersion + 1})
	testutil.Must(t, err)
	if _, err := readRecord[storedState](&buffer); err == nil || !strings.Contains(err.Error(), "format version 2") {
		t.Fatalf("got error %v", err)
	}
}
