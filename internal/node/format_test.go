package node_test

import (
	"archive/zip"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/node/nodetest"
	"github.com/spillway-db/spillway/internal/testutil"
)

var newFixture = flag.String("fixture", "", "first store a data directory as testdata/`NAME`.zip")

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

// writeFixture leaves values and tombstones in segments, in a journal's snapshot and in its log, in a
// table that has been split.
func writeFixture(t *testing.T, path string) {
	f := nodetest.Start(t, 1, func(config *node.Config) { config.Segments = "" })
	tb := createTable(t, f, "t")
	for round := range 3 {
		for i := 20 * round; i < 60; i++ {
			tb.put(ascending(i), "q", fmt.Append(nil, "value ", i, " of round ", round))
		}
		for i := 5 * round; i < 60; i += 5 {
			erase := bigtable.NewMutation()
			erase.DeleteRow()
			testutil.Must(t, tb.Apply(t.Context(), ascending(i), erase))
		}
		if round < 2 {
			tb.flush()
		}
	}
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
	testutil.Must(t, errors.Join(archive.AddFS(os.DirFS(data)), archive.Close(), file.Close()))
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
		t.Run(filepath.Base(path), func(t *testing.T) {
			data := t.TempDir()
			archive, err := zip.OpenReader(path)
			testutil.Must(t, err)
			testutil.Must(t, errors.Join(os.CopyFS(data, archive), archive.Close()))
			f := nodetest.Start(t, 1, func(config *node.Config) { config.Data, config.Segments = data, "" })
			tb := &table{t: t, federation: f, id: "t"}
			tb.connect(f.Nodes[0])
			for range 2 {
				found := map[string]string{}
				testutil.Must(t, tb.ReadRows(t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
					found[row.Key()] = string(row["f"][0].Value)
					return true
				}))
				if !maps.Equal(found, fixtureRows()) {
					t.Fatalf("the table holds %v", found)
				}
				tb.compact()
			}
		})
	}
}
