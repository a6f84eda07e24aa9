package salvage_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/service/salvage"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

const modelRows = 60

// operation left a row with a value, or without one.
type operation struct {
	value        string
	drop         bool
	began, acked time.Time
}

// model is a federation with one table, and all that has been done to each of its rows.
type model struct {
	t       *testing.T
	random  *rand.Rand
	f       *nodetest.Federation
	table   *bigtable.Table
	history map[string][]operation
	// older is the federation as it was halfway.
	older site
}

func runModel(t *testing.T, random *rand.Rand, nodes, steps int) *model {
	m := &model{t: t, random: random, f: nodetest.Start(t, nodes), history: make(map[string][]operation)}
	createTable(t, m.f, "t", "2", "4")
	m.table = openTable(t, m.f, "t")
	for step := range steps {
		if step == steps/2 {
			stop(t, m.f)
			m.older = siteOf(m.f).copy(t)
			m.f.Restart([]int{0, 1, 2}[:nodes]...)
			m.table = openTable(t, m.f, "t")
		}
		m.step(step)
	}
	stop(t, m.f)
	return m
}

func (m *model) step(number int) {
	ctx, router, row := m.t.Context(), m.f.Nodes[0].Router(), fmt.Sprintf("%02d", m.random.IntN(modelRows))
	state := m.f.Nodes[0].Index().State()
	table, op := state.TableNamed(nodetest.TableName("t")), operation{began: time.Now()}
	var refusal error
	switch choice := m.random.IntN(100); {
	case choice < 88:
		if choice < 75 {
			// The large values make logs fill their files, and be trimmed.
			op.value = fmt.Sprint(number, " ", strings.Repeat("x", m.random.IntN(2)*m.random.IntN(120<<10)))
		}
		set(m.t, m.table, row, op.value)
		op.acked = time.Now()
		m.history[row] = append(m.history[row], op)
	case choice < 89:
		testutil.Must(m.t, router.DropRange(ctx, partition.Prefix(table.ID, row[:1])))
		op.drop, op.acked = true, time.Now()
		for last := range 10 {
			m.history[fmt.Sprint(row[:1], last)] = append(m.history[fmt.Sprint(row[:1], last)], op)
		}
	case choice < 90:
		flush(m.t, m.f, "t")
	case choice < 92:
		refusal = router.Split(ctx, table, row)
	case choice < 94:
		refusal = router.Join(ctx, table, row)
	default:
		services := slices.Collect(state.Services)
		refusal = router.Move(ctx, table, row, services[m.random.IntN(len(services))].ID)
	}
	if refusal != nil {
		m.t.Logf("step %d changed nothing: %v", number, refusal)
	}
}

// excused reports whether the report admits that an operation on a row may be missing.
func excused(report recovery.Report, row string, op operation) bool {
	return slices.ContainsFunc(report.Missing, func(loss recovery.Loss) bool {
		concerned := op.drop
		if loss.Table != "" {
			concerned = partition.Range{Start: string(loss.Start), End: string(loss.End)}.Contains(row)
		}
		return concerned && !op.acked.Before(loss.After) && (loss.Before.IsZero() || !op.began.After(loss.Before))
	})
}

// compare requires each row to be as its last operation left it, but for those that the report excuses.
func (m *model) compare(t *testing.T, report recovery.Report, values map[string]string) {
	label := func(value string) string { number, _, _ := strings.Cut(value, " "); return cmp.Or(number, "nothing") }
	for number := range modelRows {
		row := fmt.Sprintf("%02d", number)
		got, allowed, matches := values["t/"+row], []string{}, false
		for _, op := range slices.Backward(append([]operation{{}}, m.history[row]...)) {
			allowed, matches = append(allowed, label(op.value)), matches || op.value == got
			if op.acked.IsZero() || !excused(report, row, op) {
				break
			}
			if !op.drop && op.acked.Before(report.Tables[0].Complete) {
				t.Errorf("a write to row %s at %v may be missing from a table that is complete up to %v", row, op.acked, report.Tables[0].Complete)
			}
		}
		if !matches {
			t.Errorf("row %s has the value of step %s, and should have that of one of %v", row, label(got), allowed)
		}
	}
}

// harm does one thing to a node's directory.
func (m *model) harm(t *testing.T, s site, name string, age bool) {
	if age {
		parts := append([]string{name, name + "/index", name + "/journals"}, s.glob(t, name+"/journals/*")...)
		part := strings.TrimPrefix(parts[m.random.IntN(len(parts))], string(s))
		t.Logf("an older %s", part)
		s.restore(t, m.older, part)
		return
	}
	pattern := []string{"/journals/*/*.wal", "/journals/*/*.wal", "/journals/*/*", "/journals/*/snapshot", "/index/*"}[m.random.IntN(5)]
	paths := s.glob(t, name+pattern)
	if len(paths) == 0 {
		return
	}
	path := paths[m.random.IntN(len(paths))]
	data := append(used(contents(t, path)), 0)
	// Half of the damage falls on the first entries, which adopt ranges.
	at := m.random.IntN(min(len(data), []int{1 << 10, 1 << 30}[m.random.IntN(2)]))
	kind := m.random.IntN(8)
	t.Logf("damage of kind %d at byte %d of %d in %s", kind, at, len(data), strings.TrimPrefix(path, string(s)))
	switch kind {
	case 0:
		testutil.Must(t, os.Remove(path))
	case 1:
		testutil.Must(t, os.Truncate(path, int64(at)))
	case 2:
		overwrite(t, path, at, make([]byte, 4096)...)
	default:
		overwrite(t, path, at, data[at]^1<<m.random.IntN(8))
	}
}

// trial recovers a copy of the federation after some mishaps. The first has none.
func (m *model) trial(t *testing.T, mishaps int) {
	s, names := siteOf(m.f).copy(t), []string{"n0", "n1", "n2"}[:len(m.f.Nodes)]
	m.random.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	// If everything were older, nothing would show it.
	oldStore, harmed := mishaps > 0 && m.random.IntN(5) == 0, make(map[string]bool)
	if oldStore {
		t.Log("an older store")
		s.restore(t, m.older, "segments")
	}
	for range mishaps {
		name := names[m.random.IntN(len(names))]
		if harmed[name] = true; len(names) > 1 && m.random.IntN(4) == 0 {
			t.Logf("%s is lost", name)
			names = slices.DeleteFunc(names, func(other string) bool { return other == name })
			continue
		}
		m.harm(t, s, name, !oldStore && m.random.IntN(4) == 0)
	}
	report := m.recover(t, s, names)
	t.Logf("missing: %+v\nnotes: %q", report.Missing, report.Notes)
	if (len(harmed) == 0 || (len(harmed) == 1 && len(m.f.Nodes) == 3)) && !oldStore && slices.ContainsFunc(report.Missing, func(loss recovery.Loss) bool {
		// One of the others may have stopped before the last election.
		return len(harmed) == 0 || !strings.Contains(loss.Why, "copy") && !strings.Contains(loss.Why, "end of the log")
	}) {
		t.Error("a majority is sound, so nothing should be missing")
	}
	m.compare(t, report, serve(t, s.join("new")))
}

func (m *model) recover(t *testing.T, s site, names []string) recovery.Report {
	var dirs []salvage.Directory
	for _, name := range names {
		number, err := strconv.Atoi(name[1:])
		testutil.Must(t, err)
		dirs = append(dirs, directoryOf(t, s, name, m.f.Nodes[number]))
	}
	survivors, err := salvage.Read(dirs)
	testutil.Must(t, err)
	survivors.SetBufferBytes(64 << 10 << m.random.IntN(8))
	store, err := objectstore.Open(t.Context(), s.join("segments"), objectstore.Options{})
	testutil.Must(t, err)
	plan, err := node.Recover(t.Context(), s.join("new"), store, recovery.Options{Survivors: survivors})
	testutil.Must(t, err)
	return plan.Report
}

func checkModel(t *testing.T, random *rand.Rand, nodes, steps, trials int) {
	m := runModel(t, random, nodes, steps)
	for trial := range trials {
		own := *m
		own.random = rand.New(rand.NewPCG(random.Uint64(), 0))
		t.Run(fmt.Sprint(nodes, "nodes"), func(t *testing.T) {
			t.Parallel()
			own.trial(t, min(trial, 1+own.random.IntN(2*nodes+1)))
		})
	}
}

func TestRecoveryLosesOnlyWhatItAdmits(t *testing.T) {
	t.Parallel()
	checkModel(t, testutil.Rand(t), 3, 120, 4)
}
