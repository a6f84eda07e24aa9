package metadata

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

func TestLookupsStayInsideTheirTable(t *testing.T) {
	f := newFixture(t)
	f.do(Command{CreateTable: &CreateTable{Table: Table{Name: "next"}, Owners: []ServiceID{f.a}}})
	for _, c := range []struct{ start, end, starts string }{
		{"", "", ",g,p"}, {"", "g", ""}, {"", "g\x00", ",g"}, {"g", "p", "g"}, {"f\xff", "q", ",g,p"}, {"p", "", "p"}, {"\xff\xff", "", "p"},
	} {
		rows := partition.Range{Table: tableID, Start: c.start, End: c.end}
		found := slices.Collect(f.Partitions(rows))
		var starts []string
		for _, p := range found {
			starts = append(starts, p.Range.Start)
		}
		expect(t, fmt.Sprint("the starts in ", rows), strings.Join(starts, ","), c.starts)
		expect(t, fmt.Sprint("the first in ", rows), f.Locate(tableID, c.start), found[0])
		expect(t, fmt.Sprint("the last in ", rows), f.LocateLast(rows), found[len(found)-1])
	}
	expect(t, "a row of no table", f.Locate(3, "a"), nil)
	expect(t, "the end of no table", f.LocateLast(partition.Range{Table: 3}), nil)
}

func TestGCRules(t *testing.T) {
	parts := []GCRule{{MaxVersions: 2}, {MaxAge: time.Hour}}
	for _, c := range []struct {
		newer               int
		age                 time.Duration
		union, intersection bool
	}{{1, time.Hour, false, false}, {2, 0, true, false}, {0, time.Hour + 1, true, false}, {2, 2 * time.Hour, true, true}} {
		what := fmt.Sprintf("expiry under %d newer at %v", c.newer, c.age)
		expect(t, what+" by union", (&GCRule{Union: parts}).Expires(c.newer, c.age), c.union)
		expect(t, what+" by intersection", (&GCRule{Intersection: parts}).Expires(c.newer, c.age), c.intersection)
		expect(t, what+" by an empty rule", new(GCRule).Expires(c.newer, c.age), false)
		expect(t, what+" by no rule", (*GCRule)(nil).Expires(c.newer, c.age), false)
	}
}

func TestAuditFindsDamage(t *testing.T) {
	for words, damage := range map[string]func(*Change, *Partition){
		"gap or an overlap": func(c *Change, p *Partition) { c.Partitions.delete(p.ID) },
		"has no owner":      func(c *Change, p *Partition) { p.Owner = 99; c.Partitions.put(p) },
		"which has ended":   func(c *Change, p *Partition) { p.Claim = 99; c.Partitions.put(p) },
		"references":        func(c *Change, p *Partition) { p.View = nil; c.Partitions.put(p) },
		"not registered":    func(c *Change, p *Partition) { c.Segments.delete(p.View[0][0].Segment) },
	} {
		f := newFixture(t)
		f.build(5, "g")
		change := &Change{Header: f.Header}
		damage(change, new(*f.at("g")))
		f.Install(change)
		if found := fmt.Sprint(f.Audit()); !strings.Contains(found, words) {
			t.Errorf("the audit found %s, want mention of %q", found, words)
		}
	}
}

// BenchmarkIndex times lookups and updates in memory, among few partitions and among many. Each update is
// followed by a snapshot, as it is on a node.
func BenchmarkIndex(b *testing.B) {
	for _, count := range []int{100, 100_000} {
		f := newFixture(b)
		create := &CreateTable{Table: Table{Name: "large"}, Owners: slices.Repeat([]ServiceID{f.a}, count)}
		for i := 1; i < count; i++ {
			create.Splits = append(create.Splits, fmt.Sprintf("row%08d", i))
		}
		f.do(Command{CreateTable: create})
		row := func(i int) string { return create.Splits[i*7919%len(create.Splits)] }
		b.Run(fmt.Sprintf("lookup/%d", count), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				f.Locate(tableID+1, row(i))
			}
		})
		b.Run(fmt.Sprintf("update/%d", count), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				p := f.Locate(tableID+1, row(i))
				begun, err := f.Apply(Command{Begin: &Begin{Action: Build, Service: f.a, Term: term}}, f.now)
				testutil.Must(b, err)
				_, err = f.Apply(Command{Commit: &Commit{Attempt: AttemptID(begun.ID), Build: []Built{{p.Ref(), p.Floor, p.Floor + 1, nil}}}}, f.now)
				testutil.Must(b, err)
				f.Snapshot()
			}
		})
	}
}
