package raftgroup

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// readRemains returns the indexes of the entries that survive, having checked their data.
func readRemains(t *testing.T, dir string) (*Remains, []uint64) {
	t.Helper()
	remains, err := ReadRemains(dir)
	testutil.Must(t, err)
	var reader EntryReader
	var indexes []uint64
	for _, entry := range remains.Entries {
		data, err := reader.Read(entry)
		if want := testEntry(entry.Index, 4).Data; err != nil || string(data) != string(want) {
			t.Fatalf("entry %d is %q: %v", entry.Index, data, err)
		}
		indexes = append(indexes, entry.Index)
	}
	testutil.Must(t, reader.Close())
	return remains, indexes
}

func TestEachFlippedByteCostsAtMostItsOwnEntry(t *testing.T) {
	t.Parallel()
	random, image, dir := testutil.Rand(t), newLogImage(t, false), t.TempDir()
	write := func(name string, data []byte) { testutil.Must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600)) }
	for name, data := range image.files {
		write(name, data)
	}
	sound, all := readRemains(t, dir)
	if all[0] > image.first || all[len(all)-1] != image.last || len(all) != int(image.last-all[0]+1) {
		t.Fatalf("got %v of %d to %d", all, image.first, image.last)
	}
	for name, data := range image.files {
		for at, part := range image.parts(name) {
			flipped := slices.Clone(data)
			flipped[at] ^= 1 << random.IntN(8)
			write(name, flipped)
			remains, left := readRemains(t, dir)
			if lost := len(all) - len(left); lost > 1 || (lost > 0 && !strings.Contains(part, "entry")) {
				t.Fatalf("byte %d of %s, in the %s, leaves %v of %v", at, name, part, left, all)
			}
			if remains.Whole && remains.Last() != sound.Last() {
				t.Fatalf("byte %d of %s cost the last entry, and the log is said to be whole", at, name)
			}
		}
		write(name, data)
	}
}

func TestEntriesThatWereCutOffStayOffWithoutTheStateFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	log := mustOpenLog(t, dir)
	appendBatches(t, log, 3)
	testutil.Must(t, log.DeleteRange(5, 9))
	replacement := testEntry(5, 4)
	replacement.Term, replacement.Type = 2, raft.LogNoop
	testutil.Must(t, log.StoreLog(replacement))
	crash(t, log)
	testutil.Must(t, os.Remove(filepath.Join(dir, stateName)))
	if remains, left := readRemains(t, dir); len(left) != 5 || remains.Last().Term != 2 || !remains.Whole {
		t.Fatalf("got %+v", remains)
	}
}

// logOf reads a log as its entries' terms. A dot is a lost entry, a letter the empty one that starts a term
// (a for 1). In results, a question mark follows an entry that is unsure.
func logOf(terms string) *Remains {
	remains := &Remains{}
	for at, term := range terms {
		entry := Entry{Position: metadata.Position{Index: uint64(at + 1), Term: uint64(term - '0')}, Command: term <= '9'}
		if !entry.Command {
			entry.Term = uint64(term - 'a' + 1)
		}
		if term != '.' {
			remains.Entries = append(remains.Entries, entry)
		}
	}
	return remains
}

func TestLogsAreCombinedAsAnElectionWould(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ why, a, b, want string }{
		{"the longer log wins", "111", "11", "111"},
		{"a later term wins over a longer tail", "11111", "11b2", "1122"},
		{"terms without commands do not outrank writes", "1bcd", "11111", "11111"},
		{"each fills the other's gaps", "1.12.2", "11.22", "111222"},
		{"a shared entry vouches for those before it", "..233", "112", "11233"},
		{"a tail that may have been replaced is unsure", "1..33", "111", "11?1?33"},
		{"a tail that was replaced is not taken", "12.3", "111", "12.3"},
	} {
		for _, history := range []History{Combine(logOf(c.a), logOf(c.b)), Combine(logOf(c.b), logOf(c.a))} {
			got, next := "", uint64(1)
			for _, entry := range history.Entries {
				got += fmt.Sprint(strings.Repeat(".", int(entry.Index-next)), entry.Term, map[bool]string{true: "?"}[entry.Unsure])
				next = entry.Index + 1
			}
			if got != c.want {
				t.Errorf("%s: %s and %s make %s, not %s", c.why, c.a, c.b, got, c.want)
			}
		}
	}
}
