package overflow

import (
	"fmt"
	"testing"
	"time"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// serving returns partitions of the first node, too large to join, that are read at the given rates.
func serving(rates ...float64) []shape {
	shapes := many(len(rates), sized("", 1, 60*mib))
	for i, rate := range rates {
		shapes[i].Load.Reads = rate
	}
	return shapes
}

func ordered(goal loadbalancer.Goal, share float64, amounts ...float64) func(*bench) {
	return func(b *bench) { b.advise(goal, share, amounts...) }
}

func both(first, second func(*bench)) func(*bench) { return func(b *bench) { first(b); second(b) } }

func TestPlanShedsLoad(t *testing.T) {
	hot := func(activity Activity) shape {
		activity.Load.Reads += 3000 - activity.Load.Writes
		return sized("", 1, 60*mib).with(activity)
	}
	var samples []string
	for i := range 60 {
		samples = append(samples, fmt.Sprintf("k%02d", i))
	}
	warm, shed := serving(900, 200, 100, 100, 0), ordered(loadbalancer.EvenLoad, 1000, 300)
	spread := ordered(loadbalancer.EvenLoad, 1000, 1000, 1000)
	checkPlans(t, []planCase{
		{"warm, not hot or cold", warm, shed, "move a01 n2; move a02 n2"},
		{"over several targets", serving(500, 500, 500, 500, 500, 500), spread, "move ^ n2; move a01 n3; move a02 n2; move a03 n3"},
		{"only as much as is still too much", serving(800, 200, 100), shed, "move a02 n2"},
		{"a hot range is cut to order", table(hot(Activity{Median: "k30", Samples: samples})), spread, "split ^ at k20 k40 n2 n3 here"},
		{"or at its median, and half sent", table(hot(Activity{Median: "k"})), ordered(loadbalancer.EvenLoad, 1500, 1500), "split ^ at k n2 here"},
		{"or only cut, if half is too much", table(hot(Activity{Median: "k"})), spread, "split ^ at k"},
		{"not again at once", table(hot(Activity{Median: "k"}).edited(func(p *metadata.Partition) { p.Reshaped = benchStart })), spread, ""},
		{"one hot row stays", table(hot(Activity{})), spread, ""},
		{"so does a hot tail", table(hot(Activity{Median: "k", Ascending: 1, Load: loadbalancer.Load{Writes: 3000}})), spread, ""},
		{"of two hot rows, one goes", serving(1500, 1500), spread, "move ^ n2"},
		{"not what a join would bring back", table(sized("", 1, mib).reading(25), sized("b", 1, mib).reading(1050)), ordered(loadbalancer.EvenLoad, 1000, 75), ""},

		{"not on stale advice", warm, both(shed, later(2*time.Second)), ""},
		{"not while paused", warm, both(shed, paused), ""},
		{"not to a node that has begun to drain", warm, both(shed, draining("n2")), ""},
		{"not while the batch runs", warm, both(shed, func(b *bench) { b.Running = b.plan()[:1] }), ""},
		{"not again once it has run", warm, both(shed, func(b *bench) { b.commit(b.plan()[1], partition.Stats{}) }), ""},
		{"whatever other nodes have moved", warm, both(shed, func(b *bench) {
			b.commit(Task{Action: metadata.Move, Partitions: []*metadata.Partition{b.at("z")}, Target: b.services[1]}, partition.Stats{})
		}), "move a01 n2; move a02 n2"},
	})
}

func TestPlanShedsBytes(t *testing.T) {
	shed := ordered(loadbalancer.EvenBytes, 1000, 120*mib)
	checkPlans(t, []planCase{
		{"as much as ordered", serving(0, 0, 0, 0), shed, "move ^ n2; move a01 n2"},
		{"only cold partitions", serving(500, 500, 0, 0), shed, "move a02 n2; move a03 n2"},
		{"any, once all is idle", serving(500, 500, 0, 0), both(shed, func(b *bench) { b.Advice.Idle = true }), "move ^ n2; move a01 n2"},
		{"not to change places", serving(0), ordered(loadbalancer.EvenBytes, 0, 30*mib), ""},
		{"not one that came for a join", table(sized("", 2, 20*mib), sized("m", 1, 20*mib)), shed, ""},
	})
}

func TestPlanEvacuates(t *testing.T) {
	shapes := serving(0, 100, 300, 200)
	shapes[1].Load.Writes, shapes[3].Load.Writes = 50, 5
	checkPlans(t, []planCase{
		{"the busiest first, in proportion", shapes, ordered(loadbalancer.Evacuate, 0, 0.7, 0.3), "move a02 n2; move a03 n3; move a01 n2; move ^ n2"},
		{"even while paused", serving(0), both(paused, ordered(loadbalancer.Evacuate, 0, 1)), "move ^ n2"},
		{"even without a balancer", serving(0, 0), draining("n1"), "move ^ n2; move a01 n3"},
		{"with nowhere to go", serving(0), both(draining("n1"), both(draining("n2"), draining("n3"))), ""},
		{"low disk sheds what is written", shapes, ordered(loadbalancer.SpareDisk, 0, 1), "move a01 n2; move a03 n2"},
	})
}
