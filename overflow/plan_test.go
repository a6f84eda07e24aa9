package overflow

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

// planCase is a federation of three nodes, and the plan that the first must make.
type planCase struct {
	name   string
	shapes []shape
	setup  func(*bench)
	want   string
}

func checkPlans(t *testing.T, cases []planCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			b := newBench(t, 3, c.shapes...)
			if c.setup != nil {
				c.setup(b)
			}
			b.expectPlan(c.want)
		})
	}
}

// table returns the shapes, followed by a partition on the third node that is too large to join.
func table(shapes ...shape) []shape { return append(shapes, sized("z", 3, 60*mib)) }

// many returns n partitions of the first node, which start at "", "a01", "a02" and so on.
func many(n int, like shape) []shape {
	shapes := slices.Repeat([]shape{like}, n)
	for i := 1; i < n; i++ {
		shapes[i].start = fmt.Sprintf("a%02d", i)
	}
	return table(shapes...)
}

func paused(b *bench) {
	b.apply(metadata.Command{PauseBalancer: &metadata.PauseBalancer{Paused: true}})
}

func draining(node metadata.NodeID) func(*bench) {
	return func(b *bench) {
		b.apply(metadata.Command{SetStanding: &metadata.SetStanding{Node: node, Standing: metadata.Draining}})
	}
}

func avoiding(node int) func(*bench) {
	return func(b *bench) {
		b.advise("", 0)
		b.Advice.Avoid = b.services[node-1 : node]
	}
}

func TestOverdue(t *testing.T) {
	for age, want := range map[time.Duration]bool{0: false, 49 * time.Second: false, 50 * time.Second: true, -time.Hour: false} {
		if got := Overdue(benchStart.Add(-age), benchStart, DefaultConfig()); got != want {
			t.Errorf("a cell of age %v is overdue: %t", age, got)
		}
	}
	if Overdue(time.Time{}, benchStart, DefaultConfig()) {
		t.Error("an empty journal is overdue")
	}
}

func TestPlanBuilds(t *testing.T) {
	sealed := func(start string, bytes int64, age time.Duration) shape {
		return sized(start, 1, 60*mib).with(Activity{Sealed: bytes, Oldest: benchStart.Add(-age)})
	}
	mixed := table(sealed("", mib, 0), sealed("b", kib, 0), sealed("c", kib, 40*time.Second), sized("d", 1, 60*mib))
	seal := func(b *bench) { b.Sealed = true }
	checkPlans(t, []planCase{
		{"nothing sealed", mixed, nil, ""},
		{"small and young is carried", mixed, seal, "build ^ c"},
		{"a flush carries nothing", mixed, func(b *bench) { b.Sealed, b.flush = true, true }, "build ^ b c"},
		{"an empty build releases the journal", table(sized("", 1, 60*mib)), seal, "build"},
		{"one build at a time", mixed, func(b *bench) { b.Sealed, b.Running = true, []Task{{Action: metadata.Build}} }, ""},
		{"a claim stops no build", mixed, func(b *bench) {
			b.Sealed = true
			b.begin(Task{Action: metadata.Merge, Partitions: []*metadata.Partition{b.at("")}})
		}, "build ^ c"},
		{"what is carried is bounded", many(35, sealed("", 64*kib, 0)), seal, "build a32 a33 a34"},
		{"the build comes first", table(sized("", 1, 120*mib), sealed("b", mib, 0)), seal, "build b; split ^ 2"},
	})
}

func TestPlanSplits(t *testing.T) {
	ascending := Activity{Ascending: 0.9}
	drawn := func(cause metadata.Cause) func(*metadata.Partition) {
		return func(p *metadata.Partition) { p.Boundary.Cause = cause }
	}
	young := []shape{sized("", 1, 25*mib)}
	checkPlans(t, []planCase{
		{"at the limit", table(sized("", 1, 100*mib)), nil, ""},
		{"over it", table(sized("", 1, 101*mib)), nil, "split ^ 2"},
		{"far over it", table(sized("", 1, 420*mib)), nil, "split ^ 8"},
		{"over it once built", table(sized("", 1, 95*mib).with(Activity{Sealed: 20 * mib})), nil, "split ^ 2"},
		{"one huge row", table(sized("", 1, 140*mib).with(Activity{Unsplittable: 120 * mib})), nil, ""},
		{"a huge row with more beside it", table(sized("", 1, 190*mib).with(Activity{Unsplittable: 120 * mib})), nil, "split ^ 3"},
		{"just failed", table(sized("", 1, 120*mib).with(Activity{failed: benchStart.Add(-time.Second)})), nil, ""},
		{"failed a while ago", table(sized("", 1, 120*mib).with(Activity{failed: benchStart.Add(-time.Minute)})), nil, "split ^ 2"},
		{"within the budget", many(9, sized("", 1, 120*mib)), func(b *bench) {
			b.Running = []Task{{Action: metadata.Split, Partitions: []*metadata.Partition{b.at("a01")}}}
		}, "split ^ 2; split a02 2; split a03 2"},

		{"ascending and nearly full", table(sized("", 1, 80*mib).with(ascending)), nil, "tail_split ^ 2"},
		{"ascending with room left", table(sized("", 1, 60*mib).with(ascending)), nil, ""},
		{"what a tail split left behind", []shape{sized("", 1, 80*mib).with(ascending), sized("m", 1).edited(drawn(metadata.ByTail))}, nil, ""},

		{"a young table", young, nil, "scatter_split ^ 3 n3 n2 here"},
		{"too young", []shape{sized("", 1, 15*mib)}, nil, ""},
		{"not to a silent node", young, avoiding(2), "scatter_split ^ 2 n3 here"},
		{"not to a draining node", young, draining("n3"), "scatter_split ^ 2 n2 here"},
		{"not while paused", young, paused, ""},
		{"not a table that has shrunk", []shape{sized("", 1, 25*mib).edited(func(p *metadata.Partition) { p.Loaded = 90 * mib })}, nil, ""},
	})
}

func TestPlanSendsPiecesWhereASplitMeantThem(t *testing.T) {
	// The second node's service is the second thing to be given an id.
	bound := sized("", 1, mib).edited(func(p *metadata.Partition) { p.Destination = 2 })
	shapes := table(bound, sized("m", 1, mib))
	checkPlans(t, []planCase{
		{"rather than join them", shapes, nil, "move ^ n2"},
		{"unless paused", shapes, paused, ""},
		{"unless the target is gone", shapes, draining("n2"), "join ^ m"},
	})
}

func TestNoSiblingsAreSplitAndJoinedForever(t *testing.T) {
	for _, limit := range []int64{mib, 4 * mib, 256 * mib} {
		for _, fill := range []float64{1.01, 1.49, 1.5, 2.3, 9} {
			size := int64(fill * float64(limit))
			whole := newBench(t, 1, sized("", 1, size))
			whole.config.PartitionSize = limit
			pieces := whole.plan()[0].Pieces
			split := newBench(t, 1, many(pieces, sized("", 1, size/int64(pieces)))[:pieces]...)
			split.config.PartitionSize = limit
			split.expectPlan("")
		}
	}
}

func TestEveryPlanKeepsItsContract(t *testing.T) {
	random := testutil.Rand(t)
	for range 300 {
		shapes := many(1+random.IntN(40), sized("", 1))
		for i := range shapes {
			s := &shapes[i]
			s.node, s.Median, s.Ascending = 1+random.IntN(5)/3, s.start+"m", random.Float64()
			s.Load.Reads, s.Sealed = float64(random.IntN(2))*random.Float64()*1000, random.Int64N(2)*random.Int64N(mib)
			for range random.IntN(20) {
				s.layers = append(s.layers, 1+random.Int64N(1<<random.IntN(26)))
			}
		}
		b := newBench(t, 3, shapes...)
		b.Sealed = random.IntN(2) == 0
		goals := []loadbalancer.Goal{"", loadbalancer.EvenLoad, loadbalancer.EvenBytes, loadbalancer.SpareDisk, loadbalancer.Evacuate}
		amount := []float64{500, 100 * mib}[random.IntN(2)]
		b.advise(goals[random.IntN(len(goals))], 1000, amount, amount)
		// Whatever is planned goes on running, so each plan must leave room for the last.
		for range 3 {
			tasks := b.plan()
			if again := b.describe(b.plan()); again != b.describe(tasks) {
				t.Fatalf("the same snapshot gave %q and %q", b.describe(tasks), again)
			}
			b.Running = append(b.Running, tasks...)
		}
		checkContract(t, b)
	}
}

func checkContract(t *testing.T, b *bench) {
	counts, taken := map[metadata.Action]int{}, map[metadata.PartitionID]bool{}
	for i, task := range b.Running {
		if counts[task.Action]++; task.Action == metadata.Build {
			if i > 0 || !b.Sealed {
				t.Fatalf("a stray build in %q", b.describe(b.Running))
			}
			continue
		}
		for _, p := range task.Partitions {
			if taken[p.ID] {
				t.Fatalf("%v is in two tasks of %q", p.Range, b.describe(b.Running))
			}
			taken[p.ID] = true
		}
		b.begin(task)
	}
	reshapes := counts[metadata.Split] + counts[metadata.TailSplit] + counts[metadata.ScatterSplit] + counts[metadata.Join]
	if counts[metadata.Merge] > maxMerges+1 || counts[metadata.Move] > maxMoves || reshapes > maxReshapes || (counts[metadata.Build] == 1) != b.Sealed {
		t.Fatalf("the plans ran %v", counts)
	}
	// The claims in the index are enough to keep a partition out of a plan.
	b.Running, b.Sealed = nil, false
	for _, task := range b.plan() {
		if slices.ContainsFunc(task.Partitions, func(p *metadata.Partition) bool { return taken[p.ID] }) {
			t.Fatalf("%q takes a claimed partition", b.describe([]Task{task}))
		}
	}
}

func TestActiveOnlyPassesOverIdlePartitions(t *testing.T) {
	b := newBench(t, 3, table(sized("", 1, 120*mib), sized("b", 1, 120*mib), sized("c", 1, mib), sized("d", 1, mib))...)
	delete(b.Activity, b.at("b").ID)
	delete(b.Activity, b.at("d").ID)
	b.expectPlan("split ^ 2; split b 2; join c d")
	b.ActiveOnly = true
	b.expectPlan("split ^ 2")
	draining("n1")(b)
	if moves := len(b.plan()); moves != 4 {
		t.Errorf("a drain moves %d partitions of 4", moves)
	}
}

func TestSummarize(t *testing.T) {
	hot := Activity{Load: loadbalancer.Load{Reads: 900}, Median: "a"}
	tail := Activity{Load: loadbalancer.Load{Writes: 500}, Median: "n", Ascending: 1}
	b := newBench(t, 3, table(sized("", 1, mib, 2*mib).with(hot), sized("b", 1).reading(100), sized("m", 1, mib).with(tail))...)
	want := loadbalancer.Report{
		Service: b.Service, Node: "n1", Taken: b.Now, Load: loadbalancer.Load{Reads: 1000, Writes: 500}, Partitions: 3, Bytes: 4 * mib, Indivisible: 500,
	}
	if got := Summarize(b.Snapshot); got != want {
		t.Errorf("the report is %+v, want %+v", got, want)
	}
}

func TestExplain(t *testing.T) {
	b := newBench(t, 3, table(sized("", 1, 60*mib, 60*mib).reading(5000), sized("b", 1, mib), sized("c", 1, mib))...)
	b.advise("", 100)
	for row, want := range map[string][]string{
		"": {
			"merge true 2 layers overlap under 5000/s of reads, and 60 MiB has piled up on 60 MiB; it waits for a split",
			"split true it holds 120 MiB, over the limit of 100 MiB",
			"join false it holds 120 MiB, and siblings join under 50 MiB together",
			"move false the balancer asks nothing of this node",
		},
		"c": {
			"merge false it has one layer, with little in it to reclaim",
			"split false it holds 1.0 MiB, within the limit of 100 MiB",
			"join true the siblings hold only 2.0 MiB together, of 100 MiB",
			"move false the balancer asks nothing of this node",
		},
		"z": nil,
	} {
		var got []string
		for _, verdict := range Explain(b.Snapshot, b.config, b.at(row).ID) {
			got = append(got, fmt.Sprint(verdict.Action, " ", verdict.Due, " ", verdict.Reason))
		}
		if !slices.Equal(got, want) {
			t.Errorf("the partition at %q is explained as\n%s\nwant\n%s", row, strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	}
}

// BenchmarkPlan shows that a plan's cost follows a service's own partitions, and not the federation's.
func BenchmarkPlan(b *testing.B) {
	for _, c := range []struct{ own, all int }{{100, 100}, {100, 100_000}, {1000, 100_000}} {
		shapes := make([]shape, c.all)
		for i := range shapes {
			shapes[i] = sized(fmt.Sprintf("%08d", i), 1+min(1, i%(c.all/c.own)), mib, 60*mib)
		}
		federation := newBench(b, 2, shapes...)
		federation.Activity = nil
		b.Run(fmt.Sprintf("%d of %d", c.own, c.all), func(b *testing.B) {
			for b.Loop() {
				federation.plan()
			}
		})
	}
}
