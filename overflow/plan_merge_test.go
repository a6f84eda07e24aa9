package overflow

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// sideBySide gives each layer rows of its own, as ascending keys do.
func sideBySide(p *metadata.Partition) {
	for i, layer := range p.View {
		n := len(p.View) - i
		layer[0].Range.Start, layer[0].Range.End = fmt.Sprintf("%s%03d", p.Range.Start, n), fmt.Sprintf("%s%03d", p.Range.Start, n+1)
	}
}

func later(d time.Duration) func(*bench) { return func(b *bench) { b.Now = b.Now.Add(d) } }

func TestPlanMergesForReads(t *testing.T) {
	layered := sized("", 1, mib, mib, 8*mib, 60*mib)
	deep := sized("", 1, slices.Repeat([]int64{4 * mib}, maxLayers+1)...).edited(sideBySide)
	at := func(start string, s shape) shape { s.start = start; return s }
	checkPlans(t, []planCase{
		{"no reads", table(layered), nil, ""},
		{"a few reads", table(layered.reading(10)), nil, "merge ^ 2"},
		{"more reads", table(layered.reading(60)), nil, "merge ^ 3"},
		{"many reads", table(layered.reading(2000)), nil, "merge ^ 4"},
		{"repaid before the next build", table(sized("", 1, mib, 9*mib).reading(60)), nil, "merge ^ 2"},
		{"not quite repaid by then", table(sized("", 1, mib, 9*mib).reading(50)), nil, ""},
		{"a layer waits for the merge above it", table(sized("", 1, mib, 20*mib, 25*mib).reading(100)), nil, ""},
		{"and then goes along", table(sized("", 1, mib, 20*mib, 25*mib).reading(130)), nil, "merge ^ 3"},
		{"writes alone merge in tiers", table(sized("", 1, mib, mib, mib, mib, mib, mib, 60*mib)), nil, "merge ^ 6"},
		{"ascending keys need no merge", table(layered.reading(2000).edited(sideBySide)), nil, ""},
		{"reads go on after the writes", table(sized("", 1, mib, 60*mib).reading(10)), later(24 * time.Hour), "merge ^ 2"},
		{"writes have just begun on old data", table(sized("", 1, mib, 60*mib).with(Activity{Load: loadbalancer.Load{Reads: 30, WriteBytes: 30 * kib}})),
			func(b *bench) {
				b.editSegment("", 1, func(s *metadata.Segment) { s.Written -= (24 * time.Hour).Microseconds() })
			}, ""},
		{"the most read go first", table(layered.reading(10), at("b", layered.reading(14)), at("c", layered.reading(12))), nil, "merge b 2; merge c 2"},
		{"mandatory ones go before them", table(layered.reading(10), at("b", layered.reading(14)), at("c", deep)), nil, "merge c 17; merge b 2"},
		{"and may exceed the budget by one", table(layered.reading(10), at("b", deep), at("c", deep)), func(b *bench) {
			b.Running = []Task{{Action: metadata.Merge}, {Action: metadata.Merge}}
		}, "merge b 17"},
		{"a mandatory merge spares large old layers", table(sized("", 1, append(slices.Repeat([]int64{kib}, maxLayers), 60*mib)...).edited(sideBySide)), nil, "merge ^ 16"},
	})
}

func TestPlanMergesForSpace(t *testing.T) {
	deleting := func(rows int64) shape {
		return sized("", 1, rows*tombstoneBytes, 60*mib).edited(func(p *metadata.Partition) {
			p.View[0][0].Stats = partition.Stats{Bytes: rows * tombstoneBytes, Rows: rows, Tombstones: rows}
		})
	}
	pinning := func(layer int, dead int64, idle time.Duration) func(*bench) {
		return func(b *bench) {
			b.editSegment("", layer, func(s *metadata.Segment) { s.Bytes += dead })
			later(idle)(b)
		}
	}
	room := func(bytes int64) func(*bench) { return func(b *bench) { b.mergeLimit = bytes } }
	rest := 3 * time.Minute
	checkPlans(t, []planCase{
		{"room in the store", table(sized("", 1, 30*mib, 60*mib)), both(later(rest), room(90*mib)), "merge ^ 2"},
		{"no room in the store", table(sized("", 1, 30*mib, 60*mib)), both(later(rest), room(89*mib)), ""},
		{"no room, but most rows deleted", table(deleting(50 * kib)), room(1), "merge ^ 2"},
		{"most rows deleted", table(deleting(50 * kib)), nil, "merge ^ 2"},
		{"a third deleted", table(deleting(20 * kib)), nil, ""},
		{"a third deleted, at rest", table(deleting(20 * kib)), later(rest), "merge ^ 2"},
		{"a few deleted, at rest", table(deleting(kib)), later(rest), ""},
		{"tombstones over nothing", table(sized("", 1, kib).edited(func(p *metadata.Partition) {
			p.View[0][0].Stats = partition.Stats{Bytes: kib, Rows: 64, Tombstones: 64}
		})), nil, "merge ^ 1"},
		{"perhaps half overwritten", table(sized("", 1, 30*mib, 60*mib)), nil, ""},
		{"perhaps half overwritten, at rest", table(sized("", 1, 30*mib, 60*mib)), later(rest), "merge ^ 2"},
		{"appended, at rest", table(sized("", 1, 30*mib, 60*mib).edited(sideBySide)), later(rest), ""},
		{"half of a split segment", table(sized("", 1, 60*mib)), pinning(0, 60*mib, 0), ""},
		{"half of a split segment, at rest", table(sized("", 1, 60*mib)), pinning(0, 60*mib, rest), "merge ^ 1"},
		{"a quarter of a split segment", table(sized("", 1, 60*mib)), pinning(0, 180*mib, 0), "merge ^ 1"},
		{"a crumb that keeps a build alive", table(sized("", 1, kib, 60*mib)), pinning(0, 10*mib, rest), "merge ^ 1"},
	})
}

// timed is a partition whose values' timestamps run from so long ago to so long ago.
func timed(oldest, newest time.Duration) shape {
	return sized("", 1, 60*mib).edited(func(p *metadata.Partition) {
		p.View[0][0].Stats.Oldest, p.View[0][0].Stats.Newest = benchStart.Add(-oldest).UnixMicro(), benchStart.Add(-newest).UnixMicro()
	})
}

// ruled adds a family with a GC rule, and lets some time pass.
func ruled(rule metadata.GCRule, idle time.Duration) func(*bench) {
	return func(b *bench) {
		schema := *b.Index.Table(1)
		schema.Families = append(slices.Clone(schema.Families), metadata.Family{Name: "g", GC: &rule})
		b.apply(metadata.Command{UpdateTable: &metadata.UpdateTable{Table: schema}})
		later(idle)(b)
	}
}

func TestPlanMergesExpiredData(t *testing.T) {
	const day = 24 * time.Hour
	week := metadata.GCRule{MaxAge: 7 * day}
	checkPlans(t, []planCase{
		{"no rule", table(timed(100*day, 0)), later(day), ""},
		{"a rule of versions alone", table(timed(100*day, 0)), ruled(metadata.GCRule{MaxVersions: 1}, day), ""},
		{"nothing expired yet", table(timed(day, 0)), ruled(week, 5*day), ""},
		{"little expired", table(timed(7*day, 0)), ruled(week, day), ""},
		{"much expired while idle", table(timed(7*day, 0)), ruled(week, 2*day), "merge ^ 1"},
		{"expired when it was written", table(timed(30*day, 20*day)), ruled(week, time.Minute), "merge ^ 1"},
		{"little expired, but long ago", table(timed(7*day, -1000*day)), ruled(week, 8*day), "merge ^ 1"},
		{"an age inside a union", table(timed(7*day, 0)), ruled(metadata.GCRule{Union: []metadata.GCRule{{MaxVersions: 3}, week}}, 2*day), "merge ^ 1"},
		{"a family dropped", table(timed(day, 0)), func(b *bench) {
			schema := *b.Index.Table(1)
			schema.Families, b.Now = nil, b.Now.Add(time.Second)
			b.apply(metadata.Command{UpdateTable: &metadata.UpdateTable{Table: schema}})
		}, "merge ^ 1"},
	})
}

// Old values may lie in a family that has no rule, so a merge may keep every one of them.
func TestMergesThatReclaimNothingDoNotRepeat(t *testing.T) {
	b := newBench(t, 3, table(timed(100*time.Hour, 0))...)
	ruled(metadata.GCRule{MaxAge: time.Hour}, 0)(b)
	merges := 0
	for range 2000 {
		later(time.Minute)(b)
		for _, task := range b.plan() {
			b.commit(task, task.Layers.Stats())
			merges++
		}
	}
	// One finds the old values, and one more those that have passed the age since.
	if merges != 2 {
		t.Errorf("the idle partition was merged %d times, want 2", merges)
	}
}

func TestCovered(t *testing.T) {
	for _, c := range []struct {
		rows, cover [2]string
		want        float64
	}{
		{[2]string{"b", "d"}, [2]string{"d", "f"}, 0},
		{[2]string{"b", "d"}, [2]string{"", ""}, 1},
		{[2]string{"b", ""}, [2]string{"c", "d"}, 1},
		{[2]string{"b", "f"}, [2]string{"e", "z"}, 0.25},
		{[2]string{"user0000900", "user0001100\x00"}, [2]string{"user0001080", "user0002000\x00"}, 0.1},
		{[2]string{"\x00\x00", "\xff\xff"}, [2]string{"\x80\x00", ""}, 0.5},
		{[2]string{"a", "a\x00\x00"}, [2]string{"a\x00", "b"}, 1},
	} {
		got := covered(partition.Range{Start: c.rows[0], End: c.rows[1]}, partition.Range{Start: c.cover[0], End: c.cover[1]})
		if !(math.Abs(got-c.want) < 0.02) {
			t.Errorf("%q covers %.2f of %q, want %.2f", c.cover, got, c.rows, c.want)
		}
	}
}
