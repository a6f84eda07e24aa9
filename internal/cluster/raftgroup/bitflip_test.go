package raftgroup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hashicorp/raft"
	"github.com/hashicorp/raft-wal/segment"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// tinySegmentBytes holds three of appendBatches' batches, which keeps a sweep of every byte short.
const tinySegmentBytes = 512

func openTinyLog(dir string, logger *slog.Logger) (*logStore, error) {
	return openLogStore(dir, tinySegmentBytes, newLogFS(), newFault(), logger)
}

// logImage is the files of a log that nothing has open.
type logImage struct {
	files       map[string][]byte
	first, last uint64
	// witnessed is the last entry whose loss can be told from a torn write.
	witnessed uint64
}

// newLogImage makes a log with a full segment whose first entries are trimmed, and a reused file that has
// two batches and then what it held before.
func newLogImage(t *testing.T, closed bool) logImage {
	dir := t.TempDir()
	log, err := openTinyLog(dir, slog.New(slog.DiscardHandler))
	testutil.Must(t, err)
	spare := tailPath(log)
	fillSegment(t, log)
	old := readFile(t, spare)
	_, trimmed := log.bounds()
	appendBatches(t, log, 1)
	testutil.Must(t, log.DeleteRange(1, trimmed+2))
	fillSegment(t, log)
	appendBatches(t, log, 2)
	if !log.state.current().Witness.Reused {
		t.Fatal("the last segment is not in a reused file")
	}

	image := logImage{files: map[string][]byte{}}
	image.first, image.last = log.bounds()
	if image.witnessed = image.last; closed {
		testutil.Must(t, log.Close())
	} else {
		crash(t, log)
		image.witnessed -= 3
	}
	entries, err := os.ReadDir(dir)
	testutil.Must(t, err)
	for _, entry := range entries {
		image.files[entry.Name()] = readFile(t, filepath.Join(dir, entry.Name()))
	}
	tail := filepath.Base(tailPath(log))
	end := soundBytes(log, image.files[tail])
	image.files[tail] = slices.Concat(image.files[tail][:end], old[end:])
	return image
}

// parts names what each byte of a file is for.
func (image logImage) parts(name string) (parts []string) {
	data := image.files[name]
	add := func(part string, n int) { parts = append(parts, slices.Repeat([]string{part}, n)...) }
	if name == stateName {
		add("state", len(data))
		return parts
	}
	add("file header", walHeaderBytes)
	for index := binary.LittleEndian.Uint64(data[8:]); len(parts) < len(data); {
		frame := data[len(parts):]
		length := int(binary.LittleEndian.Uint32(frame[4:]))
		switch {
		case frame[0] == segment.FrameCommit:
			add("commit frame", walFrameBytes)
		case frame[0] == segment.FrameIndex:
			add("index frame", walFrameBytes+length)
		case frame[0] != segment.FrameEntry || entryIndex(frame[walFrameBytes:]) != index:
			add("unused", len(frame))
		case index < image.first:
			add("trimmed entry", walFrameBytes+length)
			index++
		default:
			add("entry's frame", walFrameBytes)
			add("entry", length)
			index++
		}
		add("padding", -len(parts)&(walFrameBytes-1))
	}
	return parts
}

// What a flipped bit may come to.
const (
	reported = "reported"
	harmless = "harmless"
	// torn is a last batch that was dropped with a warning, as one that a crash cut short would be.
	torn = "taken for a torn write"
)

// use opens the log in dir, reads all of it, appends to it and reads it again.
func (image logImage) use(dir string) (outcome string, err error) {
	var logged bytes.Buffer
	log, err := openTinyLog(dir, slog.New(slog.NewTextHandler(&logged, nil)))
	if err != nil {
		return "", err
	}
	outcome, last := harmless, image.last
	if _, kept := log.bounds(); kept < last && bytes.Contains(logged.Bytes(), []byte("dropping an incomplete write")) {
		outcome, last = torn, image.witnessed
	}
	if err = readsBack(log, image.first, last); err == nil {
		err = log.StoreLog(testEntry(last+1, 4))
	}
	if err := errors.Join(err, log.wal.Close()); err != nil {
		return "", err
	}
	if log, err = openTinyLog(dir, slog.New(slog.DiscardHandler)); err != nil {
		return "", err
	}
	return outcome, errors.Join(readsBack(log, image.first, last+1), log.wal.Close())
}

func readsBack(log *logStore, first, last uint64) error {
	if from, to := log.bounds(); from != first || to != last {
		return fmt.Errorf("the log spans %d to %d, want %d to %d", from, to, first, last)
	}
	for index := first; index <= last; index++ {
		var got raft.Log
		if err := log.read(index, &got); err != nil {
			return err
		}
		if want := testEntry(index, 4); got.Term != want.Term || got.Type != want.Type || !bytes.Equal(got.Data, want.Data) {
			return fmt.Errorf("entry %d reads as %+v", index, got)
		}
	}
	return nil
}

func overwrite(t *testing.T, path string, data []byte) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	testutil.Must(t, err)
	_, err = file.Write(data)
	testutil.Must(t, errors.Join(err, file.Truncate(int64(len(data))), file.Close()))
}

// flip lays out the image in dir with one bit changed.
func (image logImage) flip(t *testing.T, dir, name string, at, bit int) {
	for other, data := range image.files {
		if other == name {
			data = bytes.Clone(data)
			data[at] ^= 1 << bit
		}
		overwrite(t, filepath.Join(dir, other), data)
	}
	entries, err := os.ReadDir(dir)
	testutil.Must(t, err)
	for _, entry := range entries {
		if image.files[entry.Name()] == nil {
			testutil.Must(t, os.Remove(filepath.Join(dir, entry.Name())))
		}
	}
}

func TestFlippedBitInAnyByteOfALogIsReportedOrHarmless(t *testing.T) {
	t.Parallel()
	for name, closed := range map[string]bool{"after a crash": false, "after Close": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			random, image, dir := testutil.Rand(t), newLogImage(t, closed), t.TempDir()
			tally := map[string]map[string]int{}
			for _, name := range slices.Sorted(maps.Keys(image.files)) {
				for at, part := range image.parts(name) {
					bit := random.IntN(8)
					image.flip(t, dir, name, at, bit)
					outcome, err := image.use(dir)
					if errors.Is(err, ErrDamaged) {
						outcome = reported
					} else if err != nil || (outcome == harmless && (part == "entry" || part == "state")) {
						t.Fatalf("bit %d of byte %d of %s (%s) was not reported: %v", bit, at, name, part, err)
					}
					if tally[part] == nil {
						tally[part] = map[string]int{}
					}
					tally[part][outcome]++
				}
			}
			t.Log(tally)
			for _, part := range []string{"state", "file header", "entry's frame", "entry", "trimmed entry", "padding", "commit frame", "index frame", "unused"} {
				if tally[part] == nil {
					t.Errorf("the log had no %s", part)
				}
			}
		})
	}
}
