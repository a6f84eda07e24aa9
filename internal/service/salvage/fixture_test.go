package salvage_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/service/salvage"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// site is a directory with the data directories of a federation's nodes, n0 and so on, and its store.
type site string

func siteOf(f *nodetest.Federation) site { return site(filepath.Dir(f.Configs[0].Data)) }

func (s site) join(names ...string) string { return filepath.Join(string(s), filepath.Join(names...)) }

// copy returns a copy of a site whose nodes have stopped.
func (s site) copy(t *testing.T) site {
	copied := t.TempDir()
	copyTree(t, string(s), copied)
	return site(copied)
}

// copyTree leaves holes for the zeros at the ends of files, which are most of a log.
func copyTree(t *testing.T, from, to string) {
	testutil.Must(t, filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
		target := filepath.Join(to, strings.TrimPrefix(path, from))
		if err != nil || entry.Name() == "BALLAST" {
			return err
		} else if entry.IsDir() {
			return os.MkdirAll(target, 0o700)
		}
		data := contents(t, path)
		if err := os.WriteFile(target, used(data), 0o600); err != nil {
			return err
		}
		return os.Truncate(target, int64(len(data)))
	}))
}

func used(data []byte) []byte {
	var page [4096]byte
	for bytes.HasSuffix(data, page[:]) {
		data = data[:len(data)-len(page)]
	}
	return bytes.TrimRight(data, "\x00")
}

// restore puts an older site's copy of a part in place of this one's.
func (s site) restore(t *testing.T, older site, part string) {
	testutil.Must(t, os.RemoveAll(s.join(part)))
	if _, err := os.Stat(older.join(part)); err == nil {
		copyTree(t, older.join(part), s.join(part))
	}
}

func (s site) glob(t *testing.T, pattern string) []string {
	paths, err := filepath.Glob(s.join(pattern))
	testutil.Must(t, err)
	return paths
}

func contents(t *testing.T, path string) []byte {
	data, err := os.ReadFile(path)
	testutil.Must(t, err)
	return data
}

func overwrite(t *testing.T, path string, at int, data ...byte) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	testutil.Must(t, err)
	_, err = file.WriteAt(data, int64(at))
	testutil.Must(t, err)
	testutil.Must(t, file.Close())
}

// spoil changes the first byte of some text in the files that match a pattern, of which one must have it.
func (s site) spoil(t *testing.T, pattern, text string) {
	t.Helper()
	for _, path := range s.glob(t, pattern) {
		if at := bytes.Index(contents(t, path), []byte(text)); at >= 0 {
			overwrite(t, path, at, ^text[0])
			return
		}
	}
	t.Fatalf("%q is not in %s", text, pattern)
}

// fingerprint covers the names, contents and times of all that is in a directory.
func fingerprint(t *testing.T, dir string) string {
	sum := sha256.New()
	testutil.Must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			_, err = fmt.Fprintln(sum, path, info.Size(), info.ModTime())
		}
		if err == nil && !info.IsDir() {
			_, err = sum.Write(used(contents(t, path)))
		}
		return err
	}))
	return string(sum.Sum(nil))
}

func stop(t *testing.T, f *nodetest.Federation) {
	for _, running := range slices.Backward(f.Nodes) {
		testutil.Must(t, running.Close())
	}
}

func createTable(t *testing.T, f *nodetest.Federation, id string, splits ...string) {
	_, schemas := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, schemas.CreateTableFromConf(t.Context(), &bigtable.TableConf{
		TableID: id, SplitKeys: splits, ColumnFamilies: map[string]bigtable.Family{"f": {}},
	}))
}

func openTable(t *testing.T, f *nodetest.Federation, id string) *bigtable.Table {
	rows, _ := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	return rows.Open(id)
}

// set makes value a row's only cell. An empty one deletes the row.
func set(t *testing.T, table *bigtable.Table, row, value string) {
	change := bigtable.NewMutation()
	if change.DeleteRow(); value != "" {
		change.Set("f", "q", 0, []byte(value))
	}
	testutil.Must(t, table.Apply(t.Context(), row, change))
}

func flush(t *testing.T, f *nodetest.Federation, id string) {
	testutil.Must(t, f.Nodes[0].Router().Flush(t.Context(), f.State().TableNamed(nodetest.TableName(id))))
}

// serve starts a recovered federation, and returns the values of its tables' rows, by TABLE/ROW.
func serve(t *testing.T, data string) map[string]string {
	f := nodetest.Start(t, 1, func(c *node.Config) { c.Data, c.Segments = data, "" })
	defer stop(t, f)
	values := make(map[string]string)
	for table := range f.State().Tables("") {
		id := filepath.Base(table.Name)
		testutil.Must(t, openTable(t, f, id).ReadRows(t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
			values[id+"/"+row.Key()] = string(row["f"][0].Value)
			return true
		}))
	}
	if problems := f.State().Audit(); len(problems) > 0 {
		t.Errorf("the recovered index is inconsistent: %v", problems)
	}
	return values
}

// directoryOf describes a node's directory, without the high-water marks that the first release did not keep.
func directoryOf(t *testing.T, s site, name string, old *node.Node) salvage.Directory {
	dir := salvage.Directory{Path: s.join(name), Node: old.ID(), Federation: old.Index().State().Federation.ID, Replicas: map[metadata.ServiceID]string{}}
	for _, path := range s.glob(t, name+"/index") {
		dir.Replicas[metadata.IndexGroup] = path
	}
	for _, path := range s.glob(t, name+"/journals/*") {
		id, err := strconv.ParseUint(filepath.Base(path), 10, 64)
		testutil.Must(t, err)
		dir.Replicas[metadata.ServiceID(id)] = path
	}
	return dir
}
