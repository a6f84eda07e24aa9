package overflow

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// bench is a federation with one table, in any state that a test cares to describe. Its nodes are n1,
// n2 and so on. A partition is known by its first row, and holds rows of 1 KiB.
type bench struct {
	Snapshot
	t        testing.TB
	config   Config
	services []metadata.ServiceID
}

// shape describes a partition. Its layers, newest first, span it and were written a minute apart.
type shape struct {
	start  string
	node   int
	layers []int64
	edit   func(*metadata.Partition)
	Activity
}

func sized(start string, node int, layers ...int64) shape {
	return shape{start: start, node: node, layers: layers}
}

func (s shape) reading(rate float64) shape { s.Load.Reads = rate; return s }

func (s shape) with(activity Activity) shape { s.Activity = activity; return s }

func (s shape) edited(edit func(*metadata.Partition)) shape { s.edit = edit; return s }

var benchStart = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// newBench plans for the first node, with journals of 64 MiB and partitions of 100 MiB.
func newBench(t testing.TB, nodes int, shapes ...shape) *bench {
	b := &bench{t: t, config: DefaultConfig()}
	b.config.PartitionSize = 100 * mib
	b.Now, b.Index, b.Activity = benchStart, metadata.NewState(), map[metadata.PartitionID]Activity{}
	for i := range nodes {
		name := fmt.Sprint("n", i+1)
		node := metadata.Node{ID: metadata.NodeID(name), Name: name, Roles: []metadata.Role{metadata.RoleData}}
		b.apply(metadata.Command{Register: &metadata.Register{Node: node}})
		b.services = append(b.services, metadata.ServiceID(b.apply(metadata.Command{OpenService: &metadata.OpenService{Home: node.ID}}).ID))
	}
	b.Service = b.services[0]
	create := &metadata.CreateTable{Table: metadata.Table{Name: "t", Families: []metadata.Family{{Name: "f"}}}}
	for i, s := range shapes {
		if create.Owners = append(create.Owners, b.services[s.node-1]); i > 0 {
			create.Splits = append(create.Splits, s.start)
		}
	}
	b.apply(metadata.Command{CreateTable: create})
	for _, s := range shapes {
		b.install(s)
	}
	testutil.Must(t, errors.Join(b.Index.Audit()...))
	return b
}

func (b *bench) install(s shape) {
	p, long := *b.at(s.start), b.Now.Add(-time.Hour)
	change := &metadata.Change{Header: b.Index.Header}
	p.Reshaped, p.Boundary = long, metadata.Boundary{Cause: metadata.BySize, Drawn: long}
	for _, bytes := range s.layers {
		change.Header.LastID++
		p.View = append(p.View, partition.Layer{{Segment: partition.SegmentID(change.Header.LastID), Range: p.Range, Stats: statsOf(bytes)}})
		p.Loaded += bytes
	}
	if s.edit != nil {
		s.edit(&p)
	}
	for i, layer := range p.View {
		written := b.Now.Add(-time.Duration(i) * time.Minute).UnixMicro()
		bytes := layer[0].Stats.Bytes
		change.Segments.Put = append(change.Segments.Put, &metadata.Segment{ID: layer[0].Segment, Bytes: bytes, Used: bytes, Refs: 1, Written: written})
	}
	change.Partitions.Put = []*metadata.Partition{&p}
	b.Index.Install(change)
	b.Activity[p.ID] = s.Activity
}

func statsOf(bytes int64) partition.Stats {
	return partition.Stats{Bytes: bytes, Rows: bytes / kib, Values: bytes / kib}
}

func (b *bench) apply(command metadata.Command) metadata.Result {
	b.t.Helper()
	result, err := b.Index.Apply(command, b.Now)
	testutil.Must(b.t, err)
	return result
}

func (b *bench) at(row string) *metadata.Partition { return b.Index.Locate(1, row) }

// editSegment changes the record of the segment under a layer.
func (b *bench) editSegment(row string, layer int, edit func(*metadata.Segment)) {
	segment := *b.Index.Segment(b.at(row).View[layer][0].Segment)
	edit(&segment)
	change := &metadata.Change{Header: b.Index.Header}
	change.Segments.Put = []*metadata.Segment{&segment}
	b.Index.Install(change)
}

// advise sets fresh advice with an order for each of the other nodes in turn.
func (b *bench) advise(goal loadbalancer.Goal, share float64, amounts ...float64) {
	b.Advice = loadbalancer.Advice{Expires: b.Now.Add(time.Second), Goal: goal, Share: share, Reason: "so ordered", After: b.Index.LastEvent}
	var total float64
	for _, amount := range amounts {
		total += amount
	}
	for i, amount := range amounts {
		b.Advice.Orders = append(b.Advice.Orders, loadbalancer.Order{Target: b.services[i+1], Amount: amount, Gap: total + amount})
	}
}

func (b *bench) plan() []Task { return Plan(b.Snapshot, b.config) }

func (b *bench) nodeOf(id metadata.ServiceID) string {
	if id == 0 {
		return "here"
	}
	return string(b.Index.Service(id).Home)
}

// describe writes tasks in short, such as "merge m 2; move p n2". The first partition is called ^.
func (b *bench) describe(tasks []Task) string {
	var lines []string
	for _, task := range tasks {
		words := []string{string(task.Action)}
		for _, p := range task.Partitions {
			words = append(words, max(p.Range.Start, "^"))
		}
		switch {
		case task.Layers != nil:
			words = append(words, fmt.Sprint(len(task.Layers)))
		case task.Rows != nil:
			words = append(append(words, "at"), task.Rows...)
		case task.Pieces > 0:
			words = append(words, fmt.Sprint(task.Pieces))
		case task.Target != 0:
			words = append(words, b.nodeOf(task.Target))
		}
		for _, id := range task.Destinations {
			words = append(words, b.nodeOf(id))
		}
		if task.Reason == "" || strings.Contains(task.Reason, "%!") {
			b.t.Errorf("%v has the reason %q", words, task.Reason)
		}
		lines = append(lines, strings.Join(words, " "))
	}
	return strings.Join(lines, "; ")
}

func (b *bench) expectPlan(want string) {
	b.t.Helper()
	if got := b.describe(b.plan()); got != want {
		b.t.Errorf("the plan is %q, want %q", got, want)
	}
}

// begin opens the attempt of a task.
func (b *bench) begin(task Task) metadata.Result {
	b.t.Helper()
	begin := &metadata.Begin{Action: task.Action, Service: task.Partitions[0].Owner, Target: task.Target, Segments: 1}
	for _, p := range task.Partitions {
		if task.Action != metadata.Build {
			begin.Claims = append(begin.Claims, p.Ref())
		}
	}
	return b.apply(metadata.Command{Begin: begin})
}

// commit carries out a join, a move, or a merge or build whose output has the given stats.
func (b *bench) commit(task Task, output partition.Stats) {
	b.t.Helper()
	begun, p := b.begin(task), task.Partitions[0]
	commit := &metadata.Commit{Attempt: metadata.AttemptID(begun.ID), Written: map[partition.SegmentID]int64{begun.Segments[0]: output.Bytes}}
	layer := partition.Layer{{Segment: begun.Segments[0], Range: p.Range, Stats: output}}
	switch task.Action {
	case metadata.Build:
		commit.Build = []metadata.Built{{Partition: p.Ref(), From: p.Floor, Through: p.Floor, Layer: layer}}
	case metadata.Merge:
		commit.Merge = &metadata.Merged{Inputs: task.Layers, Output: layer}
	case metadata.Move:
		commit.Move = &metadata.Moved{}
	}
	b.apply(metadata.Command{Commit: commit})
}
