package node_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// levels holds a way to found a federation at each level.
var levels = map[string]func(*node.Config){"level 1": nodetest.AtLevel1, "level 2": func(*node.Config) {}}

// copyTree makes to a copy of from, which may be in use.
func copyTree(t *testing.T, from, to string) {
	t.Helper()
	testutil.Eventually(t, nodetest.Limit, func() error {
		return errors.Join(os.RemoveAll(to), os.CopyFS(to, os.DirFS(from)))
	})
}

// image is a copy of a node's data directory and of its store.
type image string

func takeImage(t *testing.T, config node.Config) image {
	t.Helper()
	dir := t.TempDir()
	copyTree(t, config.Segments, filepath.Join(dir, "store"))
	copyTree(t, config.Data, filepath.Join(dir, "data"))
	return image(dir)
}

// restore puts back parts: "store", "data", or something in the data directory.
func (i image) restore(t *testing.T, config node.Config, parts ...string) {
	t.Helper()
	for _, part := range parts {
		switch part {
		case "store":
			copyTree(t, filepath.Join(string(i), part), config.Segments)
		case "data":
			copyTree(t, filepath.Join(string(i), part), config.Data)
		default:
			copyTree(t, filepath.Join(string(i), "data", part), filepath.Join(config.Data, part))
		}
	}
}

// unmark leaves what a release that keeps no high-water marks would have.
func unmark(t *testing.T, configs ...node.Config) {
	t.Helper()
	for _, config := range configs {
		testutil.Must(t, errors.Join(os.RemoveAll(filepath.Join(config.Data, "highwater")), os.RemoveAll(filepath.Join(config.Segments, "highwater"))))
	}
}

func storedNames(t *testing.T, store string) (names []string) {
	t.Helper()
	testutil.Must(t, fs.WalkDir(os.DirFS(store), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !strings.HasPrefix(name, ".") {
			names = append(names, name)
		}
		return err
	}))
	return names
}

// awaitQuiet waits until the retired segments have been collected, and so until a snapshot has been stored.
func awaitQuiet(t *testing.T, f *nodetest.Federation) {
	t.Helper()
	testutil.Eventually(t, nodetest.Limit, func() error {
		if retired := slices.Collect(f.State().RetiredSegments); len(retired) > 0 {
			return fmt.Errorf("%d segments are still to be collected", len(retired))
		}
		return nil
	})
}

// A sequel is what happens between a copy and its restore. Each leaves the row "new" in the table that it returns.
var sequels = map[string]func(*table) string{
	"writes": func(tb *table) string { tb.put("new", "q", []byte("v")); return tb.id },
	"a build": func(tb *table) string {
		tb.put("new", "q", []byte("v"))
		tb.flush()
		return tb.id
	},
	"a merge and collection": func(tb *table) string {
		tb.put("new", "q", []byte("v"))
		tb.compact()
		awaitQuiet(tb.t, tb.federation)
		return tb.id
	},
	"a new table": func(tb *table) string {
		createTable(tb.t, tb.federation, "later").put("new", "q", []byte("v"))
		return "later"
	},
	"new terms": func(tb *table) string {
		for range 3 {
			tb.federation.Restart(0)
		}
		tb.connect(tb.federation.Nodes[0])
		tb.put("new", "q", []byte("v"))
		return tb.id
	},
}

// history is a lone node that was copied while it ran, went on, and stopped.
type history struct {
	config       node.Config
	older, newer image
	table        string
}

func liveHistory(t *testing.T, sequel string, level func(*node.Config)) history {
	f := nodetest.Start(t, 1, level)
	tb := createTable(t, f, "t")
	tb.put("old", "q", []byte("v"))
	tb.flush()
	h := history{config: f.Configs[0], older: takeImage(t, f.Configs[0])}
	h.table = sequels[sequel](tb)
	testutil.Must(t, f.Nodes[0].Close())
	h.newer = takeImage(t, h.config)
	return h
}

// serves starts a node, and requires that it has the rows and takes another.
func (h history) serves(t *testing.T, config node.Config) {
	t.Helper()
	started, err := node.Start(t.Context(), config)
	testutil.Must(t, err)
	defer func() { testutil.Must(t, started.Close()) }()
	testutil.Must(t, outcome(started))
	client, _ := nodetest.Clients(t, started.ListenAddress())
	mutation := bigtable.NewMutation()
	mutation.Set("f", "q", 0, []byte("v"))
	testutil.Must(t, client.Open("t").Apply(t.Context(), "after", mutation))
	for row, id := range map[string]string{"old": "t", "new": h.table, "after": "t"} {
		if found, err := client.Open(id).ReadRow(t.Context(), row); err != nil || len(found) == 0 {
			t.Fatalf("the row %q is lost: %v", row, err)
		}
	}
}

// restoration is one restore, and the words of its refusal. Without any, the node must serve everything.
type restoration struct {
	parts    []string
	unmarked bool
	words    string
}

func (h history) try(t *testing.T, c restoration) {
	t.Run(fmt.Sprintf("%s,unmarked=%v", strings.Join(c.parts, "+"), c.unmarked), func(t *testing.T) {
		config, dir := h.config, t.TempDir()
		config.Data, config.Segments = filepath.Join(dir, "data"), filepath.Join(dir, "store")
		h.newer.restore(t, config, "data", "store")
		h.older.restore(t, config, c.parts...)
		if c.unmarked {
			unmark(t, config)
		}
		if c.words != "" {
			before := storedNames(t, config.Segments)
			// A supervisor tries again, and no try may bring the older copy closer to passing.
			for range 5 {
				expectRefusal(t, config, c.words)
			}
			expectRefusal(t, config, "spillway recover --from "+config.Data)
			if after := storedNames(t, config.Segments); !slices.Equal(before, after) {
				t.Fatalf("the store went from %q to %q", before, after)
			}
			h.newer.restore(t, config, c.parts...)
		}
		h.serves(t, config)
	})
}

const (
	olderThanDir   = "is older than the rest of its data directory"
	olderThanMarks = "is older than the segment store's record of it"
	olderThanIndex = "journals/1 is older than the metadata index"
	indexBehind    = "the metadata index is older than the segment store"
	storeBehind    = "the segment store is older than the metadata index"
)

func parts(names ...string) []string { return names }

// matrix leaves out the unmarked restores that nothing can expose.
var matrix = map[string][]restoration{
	"writes": {
		{parts("journals"), false, olderThanDir}, {parts("data"), false, olderThanMarks}, {parts("journals", "store"), false, olderThanDir},
		{parts("store"), false, ""}, {parts("store"), true, ""},
	},
	"a build": {
		{parts("journals"), false, olderThanDir}, {parts("index"), false, olderThanDir}, {parts("data"), false, olderThanMarks},
		{parts("store"), false, storeBehind}, {parts("index", "store"), false, olderThanDir},
		{parts("journals"), true, olderThanIndex}, {parts("index"), true, indexBehind}, {parts("data"), true, indexBehind},
	},
	"a merge and collection": {
		{parts("data"), false, olderThanMarks}, {parts("store"), false, storeBehind}, {parts("index", "journals"), false, olderThanDir},
		{parts("journals"), true, olderThanIndex}, {parts("data"), true, indexBehind}, {parts("store"), true, storeBehind},
	},
	"a new table": {
		{parts("index"), false, olderThanDir}, {parts("journals"), false, olderThanDir}, {parts("store"), false, ""},
		{parts("index"), true, indexBehind}, {parts("data"), true, indexBehind},
	},
	"new terms": {
		{parts("journals"), false, olderThanDir}, {parts("index"), false, olderThanDir}, {parts("data"), false, olderThanMarks},
		{parts("journals"), true, olderThanIndex}, {parts("index"), true, indexBehind}, {parts("store"), false, ""},
	},
}

func tryMatrix(t *testing.T, sequel, level string) {
	t.Run(sequel+","+level, func(t *testing.T) {
		t.Parallel()
		h := liveHistory(t, sequel, levels[level])
		for _, c := range matrix[sequel] {
			h.try(t, c)
		}
	})
}

// TestLoneNodeRefusesAnOlderCopy plays two rows of what TestLongLoneNodeRefusesEveryOlderCopy does.
func TestLoneNodeRefusesAnOlderCopy(t *testing.T) {
	t.Parallel()
	tryMatrix(t, "writes", "level 2")
	tryMatrix(t, "a build", "level 1")
}

func TestJournalThatOutrunsItsIndexKeepsItsRows(t *testing.T) {
	t.Parallel()
	h := liveHistory(t, "a new table", nodetest.AtLevel1)
	h.older.restore(t, h.config, "index", "store")
	unmark(t, h.config)
	for range 3 {
		expectRefusal(t, h.config, "the metadata index is older than the replica in")
	}
	h.newer.restore(t, h.config, "index", "store")
	unmark(t, h.config)
	h.serves(t, h.config)
}

// A mark is written without a sync, and an older release does not write it at all.
func TestStaleTornOrMissingMarksRaiseNoAlarm(t *testing.T) {
	t.Parallel()
	h := liveHistory(t, "new terms", nodetest.AtLevel1)
	h.older.restore(t, h.config, "highwater")
	h.serves(t, h.config)
	for _, pattern := range []string{filepath.Join(h.config.Data, "highwater", "*"), filepath.Join(h.config.Segments, "highwater", "*")} {
		paths, err := filepath.Glob(pattern)
		if err != nil || len(paths) == 0 {
			t.Fatalf("nothing matches %s: %v", pattern, err)
		}
		for _, path := range paths {
			testutil.Must(t, os.Truncate(path, 11))
		}
	}
	h.serves(t, h.config)
}

func TestNewNodeIgnoresTheMarksOfTheOneBeforeIt(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	testutil.Must(t, f.Nodes[0].Close())
	config := f.Configs[0]
	config.Data, config.Segments = t.TempDir(), t.TempDir()
	copyTree(t, filepath.Join(f.Configs[0].Data, "highwater"), filepath.Join(config.Data, "highwater"))
	started, err := node.Start(t.Context(), config)
	testutil.Must(t, err)
	testutil.Must(t, errors.Join(outcome(started), started.Close()))
}

// buildOnTakenName has a lone node's build find a file under its segment's name, and returns its path.
func buildOnTakenName(t *testing.T) (*table, string) {
	f := nodetest.Start(t, 1)
	tb := createTable(t, f, "t")
	tb.put("row", "q", []byte("v"))
	// The next build takes one id for its attempt, and the next for its segment.
	taken := filepath.Join(f.Configs[0].Segments, fmt.Sprintf("segment-%012d", f.State().LastID+2))
	testutil.Eventually(t, nodetest.Limit, func() error {
		if !slices.ContainsFunc(storedNames(t, f.Configs[0].Segments), func(name string) bool { return strings.HasPrefix(name, "recovery/") }) {
			return errors.New("the first snapshot, and the audit before it, are still to come")
		}
		return nil
	})
	testutil.Must(t, os.WriteFile(taken, []byte("another history's rows"), 0o600))
	testutil.Eventually(t, nodetest.Limit, func() error { return f.Nodes[0].Router().Flush(t.Context(), tb.schema()) })
	return tb, taken
}

func TestSegmentWhoseNameWasTakenIsNeverCollected(t *testing.T) {
	t.Parallel()
	tb, taken := buildOnTakenName(t)
	f := tb.federation
	awaitQuiet(t, f)
	if _, err := os.Stat(taken); err != nil || f.State().Actions[metadata.Build] == 0 {
		t.Fatalf("the file is gone, or nothing was built: %v", err)
	}
	if problems := checkup(t, f.Nodes[0]); len(problems) != 1 || !strings.Contains(problems[0], filepath.Base(taken)) {
		t.Fatalf("check found %q", problems)
	}
}
