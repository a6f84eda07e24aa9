package node_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"cloud.google.com/go/bigtable"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/service/router"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

type address struct {
	row, family, qualifier string
	timestamp              bigtable.Timestamp
}

type modelCell struct {
	address
	value string
}

// model is a table as a map, changed in step with the real one.
type model struct {
	*table
	random *rand.Rand
	cells  map[address]string
}

// awkward draws from few strings, made of the bytes that key encodings get wrong.
func awkward(random *rand.Rand, shortest, longest int) string {
	text := make([]byte, shortest+random.IntN(longest-shortest+1))
	for i := range text {
		text[i] = "\x00\x01a\xff"[random.IntN(4)]
	}
	return string(text)
}

func (m *model) row() string { return awkward(m.random, 1, 3) }

func (m *model) forget(doomed func(address) bool) {
	maps.DeleteFunc(m.cells, func(at address, _ string) bool { return doomed(at) })
}

func (m *model) mutation(row string) *bigtable.Mutation {
	mutation := bigtable.NewMutation()
	for range 1 + m.random.IntN(5) {
		at := address{row, []string{"f", "g"}[m.random.IntN(2)], awkward(m.random, 0, 2), bigtable.Timestamp(1000 * m.random.IntN(5))}
		inColumn := func(a address) bool { return a.row == row && a.family == at.family && a.qualifier == at.qualifier }
		switch m.random.IntN(24) {
		case 0:
			mutation.DeleteRow()
			m.forget(func(a address) bool { return a.row == row })
		case 1:
			mutation.DeleteCellsInFamily(at.family)
			m.forget(func(a address) bool { return a.row == row && a.family == at.family })
		case 2, 3:
			mutation.DeleteCellsInColumn(at.family, at.qualifier)
			m.forget(inColumn)
		case 4, 5, 6:
			end := at.timestamp + bigtable.Timestamp(1000*(1+m.random.IntN(3)))
			mutation.DeleteTimestampRange(at.family, at.qualifier, at.timestamp, end)
			m.forget(func(a address) bool { return inColumn(a) && at.timestamp <= a.timestamp && a.timestamp < end })
		default:
			// The large values make journals overflow, and so carry cells forward, unasked.
			value := m.incompressible([]int{0, 8, 8, 8, 8, 8, 8, 16 << 10}[m.random.IntN(8)])
			mutation.Set(at.family, at.qualifier, at.timestamp, value)
			m.cells[at] = string(value)
		}
	}
	return mutation
}

func (m *model) write() {
	rows := make(map[string]bool)
	var (
		keys      []string
		mutations []*bigtable.Mutation
	)
	for range 1 + m.random.IntN(12) {
		if row := m.row(); !rows[row] {
			rows[row], keys, mutations = true, append(keys, row), append(mutations, m.mutation(row))
		}
	}
	if len(keys) == 1 {
		testutil.Must(m.t, m.Apply(m.t.Context(), keys[0], mutations[0]))
		return
	}
	failures, err := m.ApplyBulk(m.t.Context(), keys, mutations)
	testutil.Must(m.t, errors.Join(append(failures, err)...))
}

func (m *model) dropPrefix() {
	prefix := awkward(m.random, 2, 2)
	testutil.Must(m.t, m.admin.DropRowRange(m.t.Context(), m.id, prefix))
	m.forget(func(a address) bool { return strings.HasPrefix(a.row, prefix) })
}

func (m *model) scan() {
	low, high := m.row(), m.row()
	low, high = min(low, high), max(low, high)
	var (
		rows     bigtable.RowSet
		selected func(string) bool
	)
	switch m.random.IntN(4) {
	case 0:
		rows, selected = bigtable.RowList{high, low}, func(row string) bool { return row == low || row == high }
	case 1:
		rows, selected = bigtable.NewClosedRange(low, high), func(row string) bool { return low <= row && row <= high }
	case 2:
		rows, selected = bigtable.PrefixRange(low), func(row string) bool { return strings.HasPrefix(row, low) }
	default:
		rows = bigtable.RowRangeList{bigtable.NewRange("", low), bigtable.NewOpenRange(high, "")}
		selected = func(row string) bool { return row < low || row > high }
	}
	m.compare(rows, selected, m.random.IntN(2) == 0, m.random.IntN(2)*m.random.IntN(20))
}

func (m *model) compareAll() {
	m.compare(bigtable.InfiniteRange(""), func(string) bool { return true }, false, 0)
}

func (m *model) compare(rows bigtable.RowSet, selected func(string) bool, reversed bool, limit int) {
	m.t.Helper()
	var options []bigtable.ReadOption
	if reversed {
		options = append(options, bigtable.ReverseScan())
	}
	if limit > 0 {
		options = append(options, bigtable.LimitRows(int64(limit)))
	}
	var got []modelCell
	testutil.Must(m.t, m.ReadRows(m.t.Context(), rows, func(row bigtable.Row) bool {
		for _, family := range slices.Sorted(maps.Keys(row)) {
			for _, item := range row[family] {
				got = append(got, modelCell{address{item.Row, family, item.Column[len(family)+1:], item.Timestamp}, string(item.Value)})
			}
		}
		return true
	}, options...))
	want := m.expected(selected, reversed, limit)
	for i := range max(len(got), len(want)) {
		if i >= len(got) || i >= len(want) || got[i] != want[i] {
			m.t.Fatalf("%q, reversed %t, limit %d: cell %d is %s, want %s", rows, reversed, limit, i, describe(got, i), describe(want, i))
		}
	}
}

func describe(cells []modelCell, i int) string {
	if i >= len(cells) {
		return "missing"
	}
	return fmt.Sprintf("%q %s:%q@%d=%.8q", cells[i].row, cells[i].family, cells[i].qualifier, cells[i].timestamp, cells[i].value)
}

func (m *model) expected(selected func(string) bool, reversed bool, limit int) []modelCell {
	var cells []modelCell
	for at, value := range m.cells {
		if selected(at.row) {
			cells = append(cells, modelCell{at, value})
		}
	}
	slices.SortFunc(cells, func(a, b modelCell) int {
		byRow := cmp.Compare(a.row, b.row)
		if reversed {
			byRow = -byRow
		}
		return cmp.Or(byRow, cmp.Compare(a.family, b.family), cmp.Compare(a.qualifier, b.qualifier), cmp.Compare(b.timestamp, a.timestamp))
	})
	for i, rows := 1, 1; limit > 0 && i < len(cells); i++ {
		if cells[i].row != cells[i-1].row {
			if rows++; rows > limit {
				return cells[:i]
			}
		}
	}
	return cells
}

// force runs the nth of the actions, none of which may change what a read returns.
func force(ctx context.Context, r *router.Router, table *metadata.Table, nth int, random *rand.Rand) error {
	row, services := awkward(random, 1, 3), slices.Collect(r.Index.State().Services)
	switch nth % 8 {
	case 0, 5:
		return r.Split(ctx, table, row)
	case 1, 4, 6:
		return r.Move(ctx, table, row, services[random.IntN(len(services))].ID)
	case 2:
		if err := r.Join(ctx, table, row); status.Code(err) != codes.FailedPrecondition {
			return err
		}
		return r.Split(ctx, table, row)
	case 3:
		return r.Flush(ctx, table)
	default:
		return r.Compact(ctx, table, func(partition.Range) {})
	}
}

func TestFederationMatchesASortedMap(t *testing.T) {
	const rounds, actionsPerRound, leastSteps = 3, 24, 150
	random, f := testutil.Rand(t), nodetest.Start(t, 3)
	m := &model{table: createTable(t, f, "model", "\x01", "a\x00"), random: random, cells: make(map[address]string)}
	schema := m.schema()
	for round := range rounds {
		forcer, choices, forced := f.Nodes[random.IntN(3)].Router(), rand.New(rand.NewPCG(random.Uint64(), 0)), make(chan struct{})
		var forcing sync.WaitGroup
		t.Cleanup(forcing.Wait)
		forcing.Go(func() {
			defer close(forced)
			for nth := range actionsPerRound {
				if err := force(t.Context(), forcer, schema, nth, choices); err != nil {
					t.Errorf("forced action %d: %v", nth, err)
					return
				}
			}
		})
		for step, done := 0, false; !done || step < leastSteps; step++ {
			switch choice := random.IntN(100); {
			case choice == 0:
				m.dropPrefix()
			case choice < 65:
				m.write()
			default:
				m.scan()
			}
			select {
			case <-forced:
				done = true
			default:
			}
		}
		m.compareAll()
		if round == rounds-1 {
			f.Restart(0, 1, 2)
		} else {
			f.Restart(random.IntN(3))
		}
		m.connect(f.Nodes[random.IntN(3)])
		m.compareAll()
	}
	state := f.State()
	testutil.Must(t, errors.Join(state.Audit()...))
	for _, action := range []metadata.Action{metadata.Build, metadata.Merge, metadata.Split, metadata.Join, metadata.Move} {
		if state.Actions[action] == 0 {
			t.Errorf("no %s was exercised: %v", action, state.Actions)
		}
	}
}
