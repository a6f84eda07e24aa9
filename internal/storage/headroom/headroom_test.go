package headroom

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestLevelsAreLeftOnlyByAMargin(t *testing.T) {
	level := Ample
	for _, step := range []struct {
		free int64
		want Level
	}{
		{1601, Ample}, {1600, Low}, {801, Low}, {800, Full}, {900, Full}, {901, Low}, {200, Exhausted},
		{300, Exhausted}, {301, Full}, {1700, Low}, {1701, Ample}, {0, Exhausted}, {5000, Ample},
	} {
		before := level
		if level = (Space{Free: step.free, Reserve: 800}).levelAfter(before); level != step.want {
			t.Errorf("from level %d, %d free gives level %d, want %d", before, step.free, level, step.want)
		}
	}
}

func TestDefaultReserveFitsJournalsAndDisk(t *testing.T) {
	for _, c := range [][3]int64{{64 << 20, 1 << 40, 512 << 20}, {1 << 20, 1 << 40, 16 << 20}, {64 << 20, 100 << 20, 20 << 20}} {
		if got := defaultReserve(c[0], c[1]); got != c[2] {
			t.Errorf("journals of %d on a disk of %d get %d, want %d", c[0], c[1], got, c[2])
		}
	}
}

// quotaDisk returns a disk of 1,000 bytes that keeps 200, and a way to set a file's size and look again.
func quotaDisk(t *testing.T) (*Disk, func(name string, size int)) {
	dir := t.TempDir()
	d, err := WatchDisk(DiskConfig{
		Name: "the disk", Path: dir, Quota: 1000, Reserve: 200, Changed: notify.NewNudge(), Logger: slog.New(slog.DiscardHandler),
		Purge: func() error { return os.Remove(filepath.Join(dir, "cache")) },
	})
	testutil.Must(t, err)
	return d, func(name string, size int) {
		testutil.Must(t, os.WriteFile(filepath.Join(dir, name), make([]byte, size), 0o600))
		testutil.Must(t, d.look())
	}
}

func TestPurgeComesBeforeAnyAlarm(t *testing.T) {
	d, resize := quotaDisk(t)
	if resize("cache", 900); d.Space().Free != 1000 || len(d.config.Changed) > 0 {
		t.Errorf("a full cache left %+v and %d changes", d.Space(), len(d.config.Changed))
	}
	if resize("data", 900); d.Space().Level != Full || len(d.config.Changed) == 0 {
		t.Errorf("a full disk left %+v and %d changes", d.Space(), len(d.config.Changed))
	}
}

func TestAdmittedWritesBringTheNextLookForward(t *testing.T) {
	d, _ := quotaDisk(t)
	for _, wantDue := range []int{0, 1} {
		if testutil.Must(t, d.Admit(60, Full)); len(d.due) != wantDue {
			t.Errorf("%d looks are due after %d bytes", len(d.due), d.spent.Load())
		}
	}
}

func TestUploadsMayUseOnlyPartOfTheReserve(t *testing.T) {
	d, resize := quotaDisk(t)
	store, err := objectstore.Open(t.Context(), t.TempDir(), objectstore.Options{})
	testutil.Must(t, err)
	for _, used := range []int{850, 960, 0} {
		resize("data", used)
		if err := d.Admit(1, Full); IsNoSpace(err) != (used > 0) {
			t.Errorf("with %d used, a write got %v", used, err)
		}
		if err := objectstore.Put(t.Context(), d.Guard(store), fmt.Sprint(used), []byte("x")); IsNoSpace(err) != (used == 960) {
			t.Errorf("with %d used, an upload got %v", used, err)
		}
	}
}

func TestWritesNeedAMajorityWithRoom(t *testing.T) {
	state := metadata.NewState()
	state.Install(mustDecide(t, state, metadata.Command{Found: &metadata.Found{
		Federation: metadata.Federation{ID: "f", Replicas: 3}, Founder: metadata.Node{ID: "a", Name: "a"},
	}}))
	state.Install(mustDecide(t, state, metadata.Command{Register: &metadata.Register{Node: metadata.Node{ID: "b", Name: "b"}}}))
	for name, c := range map[string]struct {
		short   Conditions
		dead    metadata.NodeID
		stopAt  Level
		refused bool
	}{
		"one full":              {Conditions{"a": {Data: Full}}, "", Full, false},
		"two low":               {Conditions{"a": {Data: Low}, "b": {Data: Low}}, "", Full, false},
		"two full":              {Conditions{"a": {Data: Full}, "b": {Data: Full}}, "", Full, true},
		"two full, for deletes": {Conditions{"a": {Data: Full}, "b": {Data: Full}}, "", Exhausted, false},
		"one closed, one dead":  {Conditions{"a": {Suspended: 1}}, "b", Exhausted, true},
	} {
		err := c.short.Admit(state, []metadata.NodeID{"a", "b", "c"}, func(id metadata.NodeID) bool { return id != c.dead }, c.stopAt)
		if errors.Is(err, ErrNoSpace) != c.refused {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func mustDecide(t *testing.T, state *metadata.State, command metadata.Command) *metadata.Change {
	change, _, err := state.Decide(command, time.Now())
	testutil.Must(t, err)
	return change
}

func TestOnlyALackOfSpaceCountsAsOne(t *testing.T) {
	for errno, want := range map[syscall.Errno]bool{syscall.ENOSPC: true, syscall.EDQUOT: true, syscall.EIO: false} {
		if got := IsNoSpace(fmt.Errorf("append: %w", &fs.PathError{Op: "write", Err: errno})); got != want {
			t.Errorf("%v counts: %v", errno, got)
		}
	}
}

func TestCPUIsTheHostsOrTheProcesssOwnLimit(t *testing.T) {
	before := clocks{at: time.Unix(0, 0)}
	after := clocks{at: time.Unix(1, 0), busy: 2, idle: 6, process: 1.5}
	for processors, want := range map[int]float64{8: 0.25, 2: 0.75, 1: 1} {
		if got := after.usedSince(before, processors); got != want {
			t.Errorf("with %d processors got %v, want %v", processors, got, want)
		}
	}
}
