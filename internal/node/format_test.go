package node_test

import (
	"archive/zip"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

var newFixture = flag.String("fixture", "", "first store a data directory and an export as testdata/`NAME`.zip")

// keep is the life of a backup. The one in a fixture's index will have expired, so no test needs it.
const keep = 24 * time.Hour

// fixtureRows is what the table holds in every fixture.
func fixtureRows() map[string]string {
	rows := map[string]string{}
	for i := range 60 {
		if i%5 != 0 {
			rows[ascending(i)] = fmt.Sprint("value ", i, " of round ", min(i/20, 2))
		}
	}
	return rows
}

// fill brings the table to fixtureRows. Its last round stays in the journal, with snapshots taken midway.
func fill(tb *table) {
	for round := range 3 {
		for i := 5 * round; i < 60; i++ {
			if i >= 20*round {
				tb.put(ascending(i), "q", fmt.Append(nil, "value ", i, " of round ", round))
			}
			if i%5 == 0 {
				erase := bigtable.NewMutation()
				erase.DeleteRow()
				testutil.Must(tb.t, tb.Apply(tb.t.Context(), ascending(i), erase))
			}
			if round == 2 && i == 50 {
				testutil.Must(tb.t, tb.federation.Nodes[0].TakeSnapshots(tb.t.Context()))
			}
		}
		if round < 2 {
			tb.flush()
		}
	}
}

func startFixture(t *testing.T, root string) *nodetest.Federation {
	return nodetest.Start(t, 1, func(config *node.Config) { config.Data, config.Segments = filepath.Join(root, "data"), "" })
}

func operator(t *testing.T, f *nodetest.Federation) *admin.Client {
	client, err := admin.Dial(t.Context(), f.Nodes[0].ListenAddress())
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, client.Close()) })
	return client
}

func unwatched(_, _ int64) {}

// writeFixture leaves values and tombstones in segments, in a journal's snapshot and in its log, in a
// table that has been split. The metadata index has a snapshot and a log after it. Beside the data
// directory lies an exported backup of the table.
func writeFixture(t *testing.T, path string) {
	root := t.TempDir()
	f := startFixture(t, root)
	tb := createTable(t, f, "t")
	fill(tb)
	testutil.Must(t, tb.admin.CreateBackup(t.Context(), "t", "c", "b", time.Now().Add(keep)))
	_, err := operator(t, f).ExportBackup(t.Context(), "b", filepath.Join(root, "export"), unwatched)
	testutil.Must(t, err)
	// The backup has emptied the journal.
	fill(tb)
	testutil.Must(t, f.Nodes[0].Router().Split(t.Context(), tb.schema(), ascending(30)))
	testutil.Must(t, f.Nodes[0].Close())

	data := f.Configs[0].Data
	entries, err := os.ReadDir(data)
	testutil.Must(t, err)
	for _, entry := range entries {
		if !slices.Contains([]string{"IDENTITY", "index", "journals", "segments"}, entry.Name()) {
			testutil.Must(t, os.RemoveAll(filepath.Join(data, entry.Name())))
		}
	}
	file, err := os.Create(path)
	testutil.Must(t, err)
	archive := zip.NewWriter(file)
	testutil.Must(t, errors.Join(archive.AddFS(os.DirFS(root)), archive.Close(), file.Close()))
}

// TestEveryReleasesDataStillOpens must pass without any change to the fixture of a release.
func TestEveryReleasesDataStillOpens(t *testing.T) {
	t.Parallel()
	if *newFixture != "" {
		writeFixture(t, filepath.Join("testdata", *newFixture+".zip"))
	}
	fixtures, err := filepath.Glob("testdata/*.zip")
	if err != nil || len(fixtures) == 0 {
		t.Fatalf("found no fixture: %v", err)
	}
	for _, path := range fixtures {
		t.Run(filepath.Base(path), func(t *testing.T) { checkFixture(t, path) })
	}
}

func checkFixture(t *testing.T, path string) {
	root := t.TempDir()
	archive, err := zip.OpenReader(path)
	testutil.Must(t, err)
	testutil.Must(t, errors.Join(os.CopyFS(root, archive), archive.Close()))
	// A replica starts from its snapshot if it has one, so reading the table shows that these were understood.
	for _, pattern := range []string{"data/index/snapshot", "data/journals/*/snapshot"} {
		if found, err := fs.Glob(os.DirFS(root), pattern); len(found) == 0 {
			t.Fatalf("the fixture has no %s: %v", pattern, err)
		}
	}
	store, err := objectstore.Open(t.Context(), filepath.Join(root, "data", "segments"), objectstore.Options{})
	testutil.Must(t, err)
	plan, err := recovery.Inspect(t.Context(), store, recovery.Options{})
	testutil.Must(t, errors.Join(err, store.Close()))
	if len(plan.Tables) != 1 || len(plan.Problems)+len(plan.Notes) > 0 {
		t.Fatalf("a recovery would find %+v", plan.Report)
	}

	f := startFixture(t, root)
	tb := expectFixtureRows(t, f, "t")
	tb.compact()
	expectFixtureRows(t, f, "t")

	_, err = operator(t, f).ImportBackup(t.Context(), filepath.Join(root, "export"), "imported", keep, unwatched)
	testutil.Must(t, err)
	testutil.Must(t, tb.admin.RestoreTable(t.Context(), "restored", "c", "imported"))
	expectFixtureRows(t, f, "restored")
}

func expectFixtureRows(t *testing.T, f *nodetest.Federation, id string) *table {
	t.Helper()
	tb, found := &table{t: t, federation: f, id: id}, map[string]string{}
	tb.connect(f.Nodes[0])
	testutil.Must(t, tb.ReadRows(t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		found[row.Key()] = string(row["f"][0].Value)
		return true
	}))
	if !maps.Equal(found, fixtureRows()) {
		t.Fatalf("table %s holds %v", id, found)
	}
	return tb
}
