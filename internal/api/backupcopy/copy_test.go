package backupcopy_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const week = 7 * 24 * time.Hour

func unwatched(int64, int64) {}

// site is a federation of one node, and its clients.
type site struct {
	*nodetest.Federation
	*admin.Client
	t       *testing.T
	rows    *bigtable.Client
	schemas *bigtable.AdminClient
}

func start(t *testing.T, tables ...string) *site {
	s := &site{Federation: nodetest.Start(t, 1), t: t}
	var err error
	s.Client, err = admin.Dial(t.Context(), s.Nodes[0].ListenAddress())
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, s.Close()) })
	s.rows, s.schemas = nodetest.Clients(t, s.Address)
	for _, id := range tables {
		testutil.Must(t, s.schemas.CreateTableFromConf(t.Context(), &bigtable.TableConf{
			TableID: id, SplitKeys: []string{"h", "p"}, ColumnFamilies: map[string]bigtable.Family{"f": {}},
		}))
	}
	return s
}

// put deletes the row if value is empty.
func (s *site) put(table, row, value string, at bigtable.Timestamp) {
	change := bigtable.NewMutation()
	if value == "" {
		change.DeleteRow()
	} else {
		change.Set("f", "q", at, []byte(value))
	}
	testutil.Must(s.t, s.rows.Open(table).Apply(s.t.Context(), row, change))
}

func (s *site) read(table string) (all []bigtable.Row) {
	testutil.Must(s.t, s.rows.Open(table).ReadRows(s.t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool { all = append(all, row); return true }))
	return all
}

// source has a backup b of table t, whose segments it shares with another table and with deleted rows.
func source(t *testing.T) *site {
	s := start(t, "neighbour", "t")
	s.put("neighbour", "a", "NEIGHBOURS-SECRET", 0)
	s.put("t", "a", "first", 1000)
	s.put("t", "b", "DELETED-SECRET", 0)
	_, err := s.Flush(t.Context(), "t")
	testutil.Must(t, err)
	s.put("t", "a", "second", 2000)
	s.put("t", "b", "", 0)
	s.put("t", "z", "last", 0)
	testutil.Must(t, s.schemas.CreateBackup(t.Context(), "t", "c", "b", time.Now().Add(week)))
	return s
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestBackupMovesToAnotherFederation(t *testing.T) {
	bucket := s3test.Start(t)
	bucket.Setenv(t)
	// The first restore makes table 2, which is the id that t has at its source. The second makes table 3.
	ctx, from, to, dir := t.Context(), source(t), start(t, "own"), t.TempDir()
	to.put("own", "a", "own", 0)

	var refusing atomic.Bool
	bucket.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if refusing.Load() && r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "BACKUP") {
			w.WriteHeader(http.StatusForbidden)
		} else {
			next.ServeHTTP(w, r)
		}
	})
	refusing.Store(true)
	_, err := from.ExportBackup(ctx, "b", bucket.Location("vault"), unwatched)
	expectError(t, err, "BACKUP")
	_, err = to.ImportBackup(ctx, bucket.Location("vault"), "", week, unwatched)
	expectError(t, err, "no finished export")
	refusing.Store(false)

	for i, location := range []string{dir, bucket.Location("vault")} {
		var done, total int64
		exported, err := from.ExportBackup(ctx, "b", location, func(d, t int64) { done, total = d, t })
		if err != nil || exported.Rows != 2 || exported.Cells != 3 || done == 0 || done != total {
			t.Fatalf("exported %+v, to %d of %d bytes: %v", exported, done, total, err)
		}
		_, err = from.ExportBackup(ctx, "b", location, unwatched)
		expectError(t, err, "not empty")
		name := fmt.Sprint("copy", i)
		_, err = to.ImportBackup(ctx, location, name, week, unwatched)
		testutil.Must(t, err)
		_, err = to.ImportBackup(ctx, location, name, week, unwatched)
		expectError(t, err, "already exists")
		testutil.Must(t, to.schemas.RestoreTable(ctx, name, "c", name))
		if got, want := to.read(name), from.read("t"); !reflect.DeepEqual(got, want) {
			t.Errorf("restored %v, want %v", got, want)
		}
	}
	if checkup, err := to.Check(ctx, unwatched); err != nil || len(checkup.Problems) > 0 || len(to.read("own")) != 1 {
		t.Errorf("after the imports: %+v, %v", checkup, err)
	}
	_, err = from.ExportBackup(ctx, "b", from.Configs[0].Segments, unwatched)
	expectError(t, err, "not empty")

	paths, err := filepath.Glob(filepath.Join(dir, "segment-*"))
	testutil.Must(t, err)
	for _, path := range paths {
		intact, err := os.ReadFile(path)
		testutil.Must(t, err)
		if strings.Contains(string(intact), "SECRET") {
			t.Errorf("%s holds cells that are not the backup's", path)
		}
		testutil.Must(t, os.WriteFile(path, append([]byte{^intact[0]}, intact[1:]...), 0o600))
		_, err = to.ImportBackup(ctx, dir, "", week, unwatched)
		expectError(t, err, "damaged")
		testutil.Must(t, os.WriteFile(path, intact, 0o600))
	}
	if len(paths) != 2 || to.State().Backup("projects/p/instances/i/clusters/c/backups/b") != nil {
		t.Errorf("the export has %v, or a damaged one was imported", paths)
	}
	testutil.Must(t, errors.Join(to.State().Audit()...))
}
