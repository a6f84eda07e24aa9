package main

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

// spoiled is a federation with the table t, and a model of what that should hold.
type spoiled struct {
	*operatedFederation
	model map[string]string
}

func startSpoiled(t *testing.T, nodes int, configure ...func(*node.Config)) *spoiled {
	t.Parallel()
	return startSpoiledAlone(t, nodes, configure...)
}

func startSpoiledAlone(t *testing.T, nodes int, configure ...func(*node.Config)) *spoiled {
	// Without a price on reads, the planner leaves small layers alone.
	configure = append(configure, func(c *node.Config) { c.Overflow.ReadPrice = 0 })
	f := &spoiled{&operatedFederation{nodetest.Start(t, nodes, configure...), t}, map[string]string{}}
	_, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), &bigtable.TableConf{TableID: "t", ColumnFamilies: map[string]bigtable.Family{"f": {}}}))
	return f
}

func (f *spoiled) table() *bigtable.Table {
	data, _ := nodetest.Clients(f.t, f.Nodes[0].ListenAddress())
	return data.Open("t")
}

func numbered(from, to, step int) (rows []string) {
	for i := from; i < to; i += step {
		rows = append(rows, fmt.Sprintf("r%05d", i))
	}
	return rows
}

// write overwrites rows with values that do not compress, or deletes them if label is empty.
func (f *spoiled) write(label string, rows ...string) {
	f.t.Helper()
	random, writes := testutil.Rand(f.t), make([]*bigtable.Mutation, len(rows))
	for i, row := range rows {
		if writes[i] = bigtable.NewMutation(); label == "" {
			writes[i].DeleteRow()
			delete(f.model, row)
			continue
		}
		value := []byte(label + row)
		for range 400 {
			value = append(value, byte(random.Uint32()))
		}
		writes[i].Set("f", "q", 0, value)
		f.model[row] = string(value)
	}
	failures, err := f.table().ApplyBulk(f.t.Context(), rows, writes)
	testutil.Must(f.t, errors.Join(append(failures, err)...))
}

func (f *spoiled) view() partition.View {
	state := f.State()
	return state.Locate(state.TableNamed(nodetest.TableName("t")).ID, "").View
}

// layer writes rows as the newest layer, and returns its file.
func (f *spoiled) layer(label string, rows ...string) string {
	f.write(label, rows...)
	f.do("flush", "t").expect(0)
	return filepath.Join(f.Configs[0].Segments, segment.Name(f.view()[0][0].Segment))
}

// spoil edits a file, and returns what puts it back.
func (f *spoiled) spoil(path string, edit func([]byte) []byte) (restore func()) {
	good, err := os.ReadFile(path)
	testutil.Must(f.t, errors.Join(err, os.WriteFile(path, edit(slices.Clone(good)), 0o600)))
	return func() { testutil.Must(f.t, os.WriteFile(path, good, 0o600)) }
}

func flipIn(text string) func([]byte) []byte {
	return func(data []byte) []byte {
		data[bytes.Index(data, []byte(text))] ^= 1
		return data
	}
}

func (f *spoiled) requireModel() {
	f.t.Helper()
	got := map[string]string{}
	testutil.Must(f.t, f.table().ReadRows(f.t.Context(), bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		got[row.Key()] = string(row["f"][0].Value)
		return true
	}))
	for _, row := range slices.Concat(slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(f.model))) {
		if got[row] != f.model[row] {
			f.t.Fatalf("row %s holds %.9q, want %.9q", row, got[row], f.model[row])
		}
	}
}

func (f *spoiled) awaitWarning(about string, wanted bool) {
	f.t.Helper()
	testutil.Eventually(f.t, nodetest.Limit, func() error {
		if warnings := fmt.Sprint(ask[admin.Status](f.operatedFederation, "status").Warnings); strings.Contains(warnings, about) != wanted {
			return errors.New("the warnings are " + warnings)
		}
		return nil
	})
}

// lost returns the one range that a repair would give up, and the model's rows in it.
func (f *spoiled) lost() (damage.Rows, []string) {
	f.t.Helper()
	found := slices.DeleteFunc(ask[admin.Repair](f.operatedFederation, "repair", "t", "--dry-run").Damage, func(rows damage.Rows) bool { return rows.Fate != damage.Lost })
	if len(found) != 1 {
		f.t.Fatalf("the damage is %v", found)
	}
	rows := partition.Range{Start: string(found[0].Start), End: string(found[0].End)}
	return found[0], slices.DeleteFunc(slices.Sorted(maps.Keys(f.model)), func(row string) bool { return !rows.Contains(row) })
}

func TestRepairGivesUpJustTheDamagedRows(t *testing.T) {
	for _, keepOlder := range []bool{false, true} {
		t.Run(fmt.Sprint("keep older ", keepOlder), func(t *testing.T) {
			f := startSpoiled(t, 1, nodetest.AtLevel1)
			f.layer("old", numbered(0, 1200, 1)...)
			old := maps.Clone(f.model)
			f.spoil(f.layer("mid", numbered(500, 700, 2)...), flipIn("midr00600"))
			_, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
			testutil.Must(t, tables.CreateBackup(t.Context(), "t", "c", "b", time.Now().Add(24*time.Hour)))
			f.write("new", "r00600")
			hole, inside := f.lost()
			if hole.Count < 9 || hole.Count > 11 || len(inside) > 30 {
				t.Fatalf("%v has %d rows", hole, len(inside))
			}
			f.do("check").expect(exitFailure, hole.Span(), "spillway repair t", "backup b stays damaged")
			f.awaitWarning(hole.Span(), true)
			f.do("scan", "t").expect(exitFailure, "spillway repair")
			f.do("compact", "t").expect(exitFailure, "everything else was merged")
			f.do("repair", "t").expect(exitFailure, hole.Span(), "Backup b shares the damage", "nothing was changed")

			table := f.table()
			for _, row := range inside {
				// The filter lets a get past the hole if the damaged layer does not have the row.
				if _, err := table.ReadRow(t.Context(), row); err == nil || row == "r00600" {
					continue
				}
				if delete(f.model, row); keepOlder {
					f.model[row] = old[row]
				}
			}
			f.do("repair", "t", "--yes", fmt.Sprint("--keep-older=", keepOlder)).expect(0, "Older values of", "Repaired t.")
			f.requireModel()
			f.do("check").expect(exitFailure, "rows of backup")
			testutil.Must(t, tables.DeleteBackup(t.Context(), "c", "b"))
			f.do("check").expect(0)
			f.awaitWarning("damaged", false)
		})
	}
}

func TestDamageStopsNoMergeSplitOrMove(t *testing.T) {
	f := startSpoiled(t, 2, nodetest.AtLevel1)
	f.do("balancer", "pause").expect(0)
	f.layer("old", numbered(0, 1200, 1)...)
	restore := f.spoil(f.layer("mid", numbered(500, 700, 2)...), flipIn("midr00600"))
	f.layer("", "r00598", "r00601", "r00010")
	for i := range 20 {
		f.layer("new", numbered(590+i, 1200, 300)...)
	}
	testutil.Eventually(t, nodetest.Limit, func() error {
		if depth := len(f.view()); depth > 16 {
			return fmt.Errorf("there are %d layers", depth)
		}
		return nil
	})
	f.do("compact", "t").expect(exitFailure, "everything else was merged")
	if depth := len(f.view()); depth != 3 {
		t.Errorf("a compaction left %d layers", depth)
	}
	f.do("split", "t", "r00602").expect(0)
	for _, target := range []string{"n0", "n1"} {
		f.do("move", "t", "r00601", target).expect(0)
	}
	restore()
	f.awaitWarning("damaged", false)
	f.do("compact", "t").expect(0)
	f.requireModel()
	f.do("check").expect(0)
}

func TestDamagedRowsThatAreGoneStopNothing(t *testing.T) {
	f := startSpoiled(t, 1)
	path := f.layer("old", numbered(0, 1200, 1)...)
	f.spoil(path, flipIn("oldr00605"))
	_, inside := f.lost()
	f.write("", inside...)
	f.write("new", inside[0])
	f.requireModel()
	_, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.CreateBackup(t.Context(), "t", "c", "b", time.Now().Add(24*time.Hour)))
	f.do("backup", "export", "b", t.TempDir()).expect(0)
	f.do("compact", "t").expect(0)
	f.do("check").expect(0)

	f.spoil(filepath.Join(filepath.Dir(path), segment.Name(f.view()[0][0].Segment)), flipIn("oldr00350"))
	testutil.Must(t, tables.DropRowRange(t.Context(), "t", "r003"))
	maps.DeleteFunc(f.model, func(row, _ string) bool { return strings.HasPrefix(row, "r003") })
	f.requireModel()
	f.do("compact", "t").expect(0)
	f.do("check").expect(0)
}

func TestRepairOfWholeSegments(t *testing.T) {
	f := startSpoiled(t, 1)
	f.spoil(f.layer("old", numbered(0, 1200, 1)...), func(data []byte) []byte { return data[:len(data)-1] })
	f.do("check").expect(exitFailure, "can all be recovered")
	f.do("repair", "t").expect(0, "loses nothing", "Repaired t.")
	f.requireModel()

	testutil.Must(t, os.Remove(f.layer("mid", numbered(100, 201, 10)...)))
	_, inside := f.lost()
	for _, row := range inside {
		delete(f.model, row)
	}
	f.write("new", "r00150")
	f.do("repair", "t", "--json").expect(exitFailure, `"older_rows":101`, `"repaired":false`)
	f.do("repair", "t", "--json", "--yes").expect(0, `"repaired":true`)
	f.requireModel()
	f.do("repair", "t").expect(0, "No segment of t is damaged.")
}

func TestRepairFreesOtherTablesOfASharedSegment(t *testing.T) {
	f := startSpoiled(t, 1)
	_, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), &bigtable.TableConf{TableID: "u", ColumnFamilies: map[string]bigtable.Family{"f": {}}}))
	f.do("put", "u", "row", "f:q=kept").expect(0)
	f.do("split", "t", "r00605").expect(0)
	path := f.layer("old", numbered(0, 1200, 1)...)
	f.spoil(path, flipIn("oldr00300"))
	state := f.State()
	if view := state.Locate(state.TableNamed(nodetest.TableName("u")).ID, "").View; len(view) != 1 || segment.Name(view[0][0].Segment) != filepath.Base(path) {
		t.Fatalf("the other table has the view %v", view)
	}
	_, inside := f.lost()
	for _, row := range inside {
		delete(f.model, row)
	}
	f.do("repair", "t", "--yes").expect(0)
	f.requireModel()
	f.do("get", "u", "row").expect(0, "kept")
	f.do("check").expect(0)
}

func TestRepairInS3(t *testing.T) {
	server := s3test.Start(t)
	server.Setenv(t)
	for prefix, cache := range map[string]int64{"cached": 64 << 20, "uncached": 0} {
		f := startSpoiledAlone(t, 1, func(c *node.Config) { c.Segments, c.DiskCacheBytes = server.Location(prefix), cache })
		name := filepath.Base(f.layer("old", numbered(0, 300, 1)...))
		store, err := objectstore.Open(t.Context(), server.Location(prefix), objectstore.Options{})
		testutil.Must(t, err)
		data, err := objectstore.Get(t.Context(), store, name, 1<<20)
		testutil.Must(t, errors.Join(err, store.Delete(t.Context(), name)))
		testutil.Must(t, errors.Join(objectstore.Put(t.Context(), store, name, flipIn("oldr00150")(data)), store.Close()))
		// A good copy in the cache does not hide the damage, and saves the rows.
		if _, inside := f.lost(); cache == 0 {
			maps.DeleteFunc(f.model, func(row, _ string) bool { return slices.Contains(inside, row) })
		}
		f.do("repair", "t", "--yes").expect(0)
		f.requireModel()
		f.do("check").expect(0)
	}
}

func TestScrubFindsDamageThatNobodyReads(t *testing.T) {
	f := startSpoiled(t, 1, func(c *node.Config) { c.ScrubRate, c.ScrubRest = 1<<30, 50*time.Millisecond })
	restore := f.spoil(f.layer("old", numbered(0, 100, 1)...), flipIn("oldr00050"))
	f.awaitWarning("spillway repair t", true)
	restore()
	f.awaitWarning("damaged", false)

	// These rows are in the log alone, so a restart would otherwise lose them.
	f.write("new", numbered(0, 10, 1)...)
	logs, err := filepath.Glob(filepath.Join(f.Configs[0].Data, "journals", "*", "*.wal"))
	testutil.Must(t, err)
	last := slices.Max(logs)
	data, err := os.ReadFile(last)
	file, openErr := os.OpenFile(last, os.O_WRONLY, 0)
	testutil.Must(t, errors.Join(err, openErr))
	_, err = file.WriteAt([]byte("?"), int64(bytes.Index(data, []byte("newr00005"))))
	testutil.Must(t, errors.Join(err, file.Close()))
	testutil.Eventually(t, nodetest.Limit, func() error {
		if _, err := os.Stat(last); err == nil {
			return errors.New("the damaged log is still there")
		}
		return nil
	})
	f.Restart(0)
	f.requireModel()
}
