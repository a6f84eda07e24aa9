package recovery_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func open(t *testing.T, location string) objectstore.Store {
	store, err := objectstore.Open(t.Context(), location, objectstore.Options{})
	testutil.Must(t, err)
	return store
}

func put(t *testing.T, table *bigtable.Table, rows ...string) {
	t.Helper()
	for _, row := range rows {
		write := bigtable.NewMutation()
		write.Set("f", "q", 0, []byte(row))
		testutil.Must(t, table.Apply(t.Context(), row, write))
	}
}

func read(ctx context.Context, table *bigtable.Table) (values string, err error) {
	err = table.ReadRows(ctx, bigtable.InfiniteRange(""), func(row bigtable.Row) bool { values += string(row["f"][0].Value); return true })
	return values, err
}

// ruins is a federation that has stopped. Its table t had rows a and z at flushed, and its backup b
// has a alone. The table has enough partitions to need several pages of the index.
type ruins struct {
	*nodetest.Federation
	store              string
	flushed, unflushed time.Time
}

func ruin(t *testing.T, nodes int) ruins {
	ctx, r := t.Context(), ruins{Federation: nodetest.Start(t, nodes)}
	r.store = r.Configs[0].Segments
	rows, schemas := nodetest.Clients(t, r.Nodes[0].ListenAddress())
	conf := &bigtable.TableConf{TableID: "t", ColumnFamilies: map[string]bigtable.Family{"f": {}}}
	for i := range 300 {
		conf.SplitKeys = append(conf.SplitKeys, fmt.Sprintf("m%03d", i))
	}
	testutil.Must(t, schemas.CreateTableFromConf(ctx, conf))
	put(t, rows.Open("t"), "a")
	testutil.Must(t, schemas.CreateBackup(ctx, "t", "c", "b", time.Now().Add(24*time.Hour)))
	put(t, rows.Open("t"), "z")
	r.flushed = time.Now()
	testutil.Must(t, r.Nodes[0].Router().Flush(ctx, r.State().TableNamed(nodetest.TableName("t"))))
	r.unflushed = time.Now()
	put(t, rows.Open("t"), "late")
	testutil.Eventually(t, nodetest.Limit, func() error {
		plan, err := recovery.Inspect(ctx, open(t, r.store), recovery.Options{})
		if err == nil && (len(plan.Tables) == 0 || plan.Tables[0].Complete.Before(r.flushed)) {
			err = fmt.Errorf("the store has %+v", plan.Report)
		}
		return err
	})
	for _, running := range r.Nodes {
		testutil.Must(t, running.Close())
	}
	return r
}

func startIn(t *testing.T, data string) *nodetest.Federation {
	return nodetest.Start(t, 1, func(c *node.Config) {
		if len(c.Join) == 0 {
			c.Data, c.Segments = data, ""
		}
	})
}

var errCrash = errors.New("crashed")

// crashing fails every change after the first few.
type crashing struct {
	objectstore.Store
	left int
}

func (c *crashing) Create(ctx context.Context, name string) (objectstore.Upload, error) {
	if c.left--; c.left < 0 {
		return nil, errCrash
	}
	return c.Store.Create(ctx, name)
}

func (c *crashing) Delete(ctx context.Context, name string) error {
	if c.left--; c.left < 0 {
		return errCrash
	}
	return c.Store.Delete(ctx, name)
}

func TestFederationIsRebuiltFromItsStoreDespiteCrashes(t *testing.T) {
	t.Parallel()
	ctx, old, data := t.Context(), ruin(t, 2), t.TempDir()
	before, err := recovery.Inspect(ctx, open(t, old.store), recovery.Options{})
	testutil.Must(t, err)
	stray := filepath.Join(old.store, "segment-000000099999")
	testutil.Must(t, os.WriteFile(stray, []byte("written after the snapshot"), 0o600))
	if _, err := node.Recover(ctx, old.Configs[0].Data, open(t, old.store), recovery.Options{}); err == nil {
		t.Fatal("a node's data directory was overwritten")
	}
	for steps := 0; ; steps++ {
		plan, err := node.Recover(ctx, data, &crashing{open(t, old.store), steps}, recovery.Options{})
		if plan == nil || !reflect.DeepEqual(plan.Tables, before.Tables) || (err != nil && !errors.Is(err, errCrash)) {
			t.Fatalf("with %d steps: %+v, %v", steps, plan, err)
		}
		if err == nil {
			break
		}
		config := old.Configs[0]
		config.Data = data
		if _, err := node.Start(ctx, config); err == nil || !strings.Contains(err.Error(), "did not finish") {
			t.Fatalf("a node started after %d steps: %v", steps, err)
		}
	}
	if _, err := node.Start(ctx, old.Configs[1]); !errors.Is(err, objectstore.ErrWrongStore) {
		t.Fatalf("an old node restarted: %v", err)
	}

	f := startIn(t, data)
	rows, schemas := nodetest.Clients(t, f.Add().ListenAddress())
	got, err := read(ctx, rows.Open("t"))
	if err != nil || (got != "alatez" && (got != "az" || before.Tables[0].Complete.After(old.unflushed))) {
		t.Fatalf("got %q, said to be complete up to %v: %v", got, before.Tables[0].Complete, err)
	}
	testutil.Must(t, schemas.RestoreTable(ctx, "restored", "c", "b"))
	put(t, rows.Open("restored"), "new")
	f.Settle()
	f.Restart(0, 1)
	rows, _ = nodetest.Clients(t, f.Nodes[0].ListenAddress())
	if got, err := read(ctx, rows.Open("restored")); err != nil || got != "anew" {
		t.Errorf("the backup restored to %q: %v", got, err)
	}
	testutil.Must(t, errors.Join(f.State().Audit()...))
	testutil.Eventually(t, nodetest.Limit, func() error {
		if _, err := os.Stat(stray); err == nil {
			return errors.New("the old federation's last segment has not been collected")
		}
		return nil
	})
}

func TestDamageIsGotRoundOrReported(t *testing.T) {
	t.Parallel()
	ctx, old, data := t.Context(), ruin(t, 1), t.TempDir()
	flip := func(pattern string) string {
		paths, err := filepath.Glob(filepath.Join(old.store, pattern))
		testutil.Must(t, err)
		path := paths[len(paths)-1]
		contents, err := os.ReadFile(path)
		testutil.Must(t, err)
		contents[1] ^= 1
		testutil.Must(t, os.WriteFile(path, contents, 0o600))
		return path
	}
	flip("recovery/*")
	flip("FEDERATION")
	segment := flip("segment-*")
	plan, err := node.Recover(ctx, data, open(t, old.store), recovery.Options{})
	if !errors.Is(err, recovery.ErrDamage) || len(plan.Notes) != 2 || len(plan.Problems) != 1 || !plan.Tables[0].Damaged {
		t.Fatalf("got %+v, %v", plan, err)
	}
	testutil.Must(t, os.Remove(segment))
	if _, err := node.Recover(ctx, data, open(t, old.store), recovery.Options{Quick: true}); !errors.Is(err, recovery.ErrDamage) {
		t.Fatalf("a missing segment: %v", err)
	}
	_, err = node.Recover(ctx, data, open(t, old.store), recovery.Options{AllowDamage: true})
	testutil.Must(t, err)
	rows, schemas := nodetest.Clients(t, startIn(t, data).Nodes[0].ListenAddress())
	if got, err := read(ctx, rows.Open("t")); err == nil {
		t.Errorf("a table that lacks a segment read as %q", got)
	}
	testutil.Must(t, schemas.RestoreTable(ctx, "restored", "c", "b"))
	if got, err := read(ctx, rows.Open("restored")); err != nil || got != "a" {
		t.Errorf("the undamaged backup restored to %q: %v", got, err)
	}
}
