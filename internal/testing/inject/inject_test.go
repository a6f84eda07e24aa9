package inject

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestPowerLossKeepsOnlyWhatWasSynced(t *testing.T) {
	disk, root := Disk(t.TempDir()), t.TempDir()
	at := func(name string) string { return filepath.Join(root, name) }
	write := func(name, text string) { testutil.Must(t, os.WriteFile(at(name), []byte(text), 0o600)) }
	sync := func(names ...string) {
		for _, name := range names {
			testutil.Must(t, disk.Sync(at(name)))
		}
	}
	for _, name := range []string{"overwritten", "deleted", "replaced", "name only"} {
		write(name, "old")
	}
	sync("overwritten", "deleted", "replaced", ".")
	write("overwritten", "newer")
	write("contents only", "new")
	write("draft", "new")
	testutil.Must(t, os.Mkdir(at("dir"), 0o700))
	write("dir/orphan", "new")
	sync("contents only", "draft", "dir/orphan", "dir")
	testutil.Must(t, os.Rename(at("draft"), at("replaced")))
	testutil.Must(t, os.Remove(at("deleted")))

	testutil.Must(t, disk.LosePower(root, func() bool { return false }))
	left := map[string]string{}
	testutil.Must(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(at(name))
		left[name] = string(data)
		return err
	}))
	if want := map[string]string{"overwritten": "old", "deleted": "old", "replaced": "old", "name only": ""}; !maps.Equal(left, want) {
		t.Fatalf("got %q, want %q", left, want)
	}
}

func TestListingMayGrowAndShrink(t *testing.T) {
	disk, root := Disk(t.TempDir()), t.TempDir()
	name := func(i int) string { return filepath.Join(root, fmt.Sprintf("%060d", i)) }
	held := 0
	for _, files := range []int{5, 2, 100, 3, 0} {
		for ; held < files; held++ {
			testutil.Must(t, os.WriteFile(name(held), nil, 0o600))
		}
		for ; held > files; held-- {
			testutil.Must(t, os.Remove(name(held-1)))
		}
		testutil.Must(t, disk.Sync(root))
		testutil.Must(t, disk.LosePower(root, func() bool { return false }))
		if left, err := os.ReadDir(root); err != nil || len(left) != files {
			t.Fatalf("%d files are left of %d: %v", len(left), files, err)
		}
	}
}

func TestSkewMovesOnlyTheWallClock(t *testing.T) {
	now := time.Now()
	moved := skewed(now, -time.Hour)
	if elapsed, wall := moved.Sub(now), moved.Round(0).Sub(now.Round(0)); elapsed != 0 || wall != -time.Hour {
		t.Fatalf("the monotonic clock moved by %v and the wall clock by %v", elapsed, wall)
	}
}
