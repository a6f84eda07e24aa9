package overflow

import (
	"cmp"
	"slices"
	"time"

	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// maxReshapes bounds the splits and joins in flight, since a build may have to wait for them.
	maxReshapes = 4
	// maxMerges bounds the merges in flight. A mandatory one may be added to them.
	maxMerges = 2
	// maxMoves bounds the moves in flight.
	maxMoves = 16
	// retryDelay is how long a partition is left alone after a task on it has failed.
	retryDelay = 3 * time.Second
)

// Plan returns the tasks that a data service should start now, most pressing first. It keeps within
// the budgets, counting those that are running, and gives a partition to one task at a time besides
// the build. Its cost grows with the service's own partitions.
func Plan(snapshot Snapshot, config Config) []Task {
	pl := newPlanner(snapshot, config)
	pl.planBuild()
	pl.planEvacuation()
	for _, p := range pl.owned {
		pl.planShape(p)
	}
	pl.planShedding()
	pl.planMerges()
	return pl.tasks
}

// Summarize returns a data service's report to the balancer, but for the figures of its host.
func Summarize(snapshot Snapshot) loadbalancer.Report {
	report := loadbalancer.Report{Service: snapshot.Service, Taken: snapshot.Now}
	if service := snapshot.Index.Service(snapshot.Service); service != nil {
		report.Node = cmp.Or(service.Group.Leader, service.Home)
	}
	held := snapshot.Index.Holdings(snapshot.Service)
	report.Partitions, report.Bytes = held.Partitions, held.Bytes
	for _, p := range activePartitions(snapshot) {
		activity := snapshot.Activity[p.ID]
		report.Load = report.Load.Add(activity.Load)
		if !divisible(p, &activity) {
			report.Indivisible = max(report.Indivisible, activity.Load.Cost())
		}
	}
	return report
}

// activePartitions returns the service's partitions that have Activity, in key order.
func activePartitions(snapshot Snapshot) []*metadata.Partition {
	active := make([]*metadata.Partition, 0, len(snapshot.Activity))
	for id := range snapshot.Activity {
		if p := snapshot.Index.Partition(id); p != nil && p.Owner == snapshot.Service {
			active = append(active, p)
		}
	}
	slices.SortFunc(active, func(a, b *metadata.Partition) int {
		return cmp.Or(cmp.Compare(a.Range.Table, b.Range.Table), cmp.Compare(a.Range.Start, b.Range.Start))
	})
	return active
}

// planner is the working state of one plan.
type planner struct {
	Snapshot
	config Config
	// owned is the service's partitions, in key order.
	owned []*owned
	tasks []Task
	// reshapes, moves and merges count the tasks that are running or planned.
	reshapes, moves, merges int
	// table and ages cache what the last partition's table says about expiry.
	table *metadata.Table
	ages  []time.Duration

	// objection is why a rule last said no. It is kept only while explaining.
	explaining bool
	objection  string
}

// owned is one of the service's partitions, with what the rules most often ask about it.
type owned struct {
	*metadata.Partition
	*Activity
	bytes int64
	cost  float64
	// busy says that a task other than a build has it, or that one has just failed.
	busy bool
	// left and right are its siblings, if they are on this service.
	left, right *owned
}

var noActivity Activity

func newPlanner(snapshot Snapshot, config Config) *planner {
	pl := &planner{Snapshot: snapshot, config: config}
	if !pl.Now.Before(pl.Advice.Expires) {
		pl.Advice = loadbalancer.Advice{}
	}
	var running []metadata.PartitionID
	for i := range pl.Running {
		if task := &pl.Running[i]; task.Action != metadata.Build {
			pl.count(task)
			for _, p := range task.Partitions {
				running = append(running, p.ID)
			}
		}
	}
	var partitions []*metadata.Partition
	if pl.ActiveOnly && !pl.leaving() && (pl.Advice.Goal != loadbalancer.EvenBytes || pl.spent()) {
		partitions = activePartitions(snapshot)
	} else {
		partitions = slices.AppendSeq(make([]*metadata.Partition, 0, pl.Index.Holdings(pl.Service).Partitions), pl.Index.Owned(pl.Service))
	}
	all, activities := make([]owned, len(partitions)), make([]Activity, 0, len(pl.Activity))
	pl.owned = make([]*owned, len(all))
	for i, p := range partitions {
		o := &all[i]
		*o = owned{Partition: p, Activity: &noActivity, bytes: storedBytes(p), busy: p.Claim != 0 || slices.Contains(running, p.ID)}
		if activity, active := pl.Activity[p.ID]; active {
			activities = append(activities, activity)
			o.Activity, o.cost = &activities[len(activities)-1], activity.Load.Cost()
			o.busy = o.busy || pl.Now.Sub(activity.failed) < retryDelay
		}
		if i > 0 && all[i-1].Range.Meets(p.Range) {
			o.left, all[i-1].right = &all[i-1], o
		}
		pl.owned[i] = o
	}
	return pl
}

func storedBytes(p *metadata.Partition) (bytes int64) {
	for _, layer := range p.View {
		bytes += layerBytes(layer)
	}
	return bytes
}

// passedOver reports whether a partition is in the plan only in case it must be moved.
func (pl *planner) passedOver(p *owned) bool { return pl.ActiveOnly && p.Activity == &noActivity }

// count charges a task to its budget.
func (pl *planner) count(task *Task) {
	switch task.Action {
	case metadata.Merge:
		pl.merges++
	case metadata.Move:
		pl.moves++
	default:
		pl.reshapes++
	}
}

// start adds a task on the given partitions to the plan, and reports whether they and the budget
// were free. A nil task is not started.
func (pl *planner) start(task *Task, on ...*owned) bool {
	switch {
	case task == nil || slices.ContainsFunc(on, func(p *owned) bool { return p.busy }):
		return false
	case task.Action == metadata.Move && pl.moves >= maxMoves:
		return false
	case task.Action != metadata.Move && task.Action != metadata.Merge && pl.reshapes >= maxReshapes:
		return false
	}
	for _, p := range on {
		task.Partitions, p.busy = append(task.Partitions, p.Partition), true
	}
	pl.count(task)
	pl.tasks = append(pl.tasks, *task)
	return true
}

// planShape starts the first that is due of the move that a split intended, a split and a join.
func (pl *planner) planShape(p *owned) {
	if p.busy || pl.passedOver(p) || pl.start(pl.delivery(p), p) || pl.start(pl.split(p), p) {
		return
	}
	if task := pl.join(p); task != nil && task.Action == metadata.Join {
		pl.start(task, p, p.right)
	} else {
		pl.start(task, p)
	}
}
