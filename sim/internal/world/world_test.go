package world

import (
	"math"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/sim/internal/scenario"
)

// everyTen builds the one partition every ten seconds, never merges, and lets a test interfere.
type everyTen struct {
	w     *World
	built func(*Part)
}

func (everyTen) Tick(*Service) {}
func (everyTen) Full(*Service) {}

func (e everyTen) Open(s *Service) {
	for at := 10.0; at <= 100; at += 10 {
		s.After(at, func() { e.w.Build(s.Active, at, &e.w.Written().Builds, func() { e.built(s.Active[0]) }) })
	}
}

func runEveryTen(t *testing.T, built func(*Part)) (*Result, error) {
	s, err := scenario.Parse([]byte("duration: 100s\nnodes: 1\ntables: [{rows: 100_000, load: [{op: write, rate: 1000/s}, {op: read, rate: 10/s}]}]"))
	testutil.Must(t, err)
	return Run(t.Context(), s, 1, func(w *World) Policy { return everyTen{w, built} }, func() {})
}

func TestFiguresThatCanBeWorkedOutByHand(t *testing.T) {
	r, err := runEveryTen(t, func(*Part) {})
	testutil.Must(t, err)
	// Each build has 10,000 writes, of 100,000 rows, and takes about a tenth of a second.
	perBuild, live := -100_000*math.Expm1(-0.1), -100_000*math.Expm1(-1)
	for what, pair := range map[string][2]float64{
		"client bytes":        {r.ClientBytes, 100_000 * 1024},
		"write amplification": {r.WriteAmplification, (100_000*1046 + 10*perBuild*1040) / (100_000 * 1024)},
		"space":               {r.SpaceAmplification, 10 * perBuild / live},
		"read depth":          {r.MeanReadDepth, 1 + 4.5 - 0.01},
		"imbalance":           {r.LoadImbalance, 1},
	} {
		if math.Abs(pair[0]/pair[1]-1) > 0.002 {
			t.Errorf("%s is %.4f, want %.4f", what, pair[0], pair[1])
		}
	}
}

func TestALostWriteFailsTheRun(t *testing.T) {
	if _, err := runEveryTen(t, func(p *Part) { p.Built++ }); err == nil || !strings.Contains(err.Error(), "should hold") {
		t.Errorf("a policy that skips a second of writes in ten ran with the error %v", err)
	}
}

func TestSizesFollowTheDaemonsEncoding(t *testing.T) {
	const cells, valueBytes = 3, 40
	key := "0000000000042"
	var row cell.RowBuilder
	for i := range cells {
		row.Set(1, []byte{'a' + byte(i)}, 0, make([]byte, valueBytes-1))
	}
	batch := row.Finish(nil, []byte(key))
	measured, err := batch.Measure()
	testutil.Must(t, err)
	model := sizesOf(scenario.Row{Size: scenario.Size(len(key) + cells*valueBytes), Key: scenario.Size(len(key)), Cells: cells, Compression: 1})
	for what, pair := range map[string][2]float64{"log": {model.log.write, float64(len(batch))}, "journal": {model.cells.write, float64(measured.Bytes)}} {
		if math.Abs(pair[0]/pair[1]-1) > 0.03 {
			t.Errorf("a row takes %.0f bytes in the model's %s, and %.0f in the daemon's", pair[0], what, pair[1])
		}
	}
}
