//go:build long

package test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/metadata"
)

// rolling is a federation of three voters and a scan server, whose nodes run either of two releases.
type rolling struct {
	*federation
	old, current release
	runs         map[*launch.Node]release
	voters       []*launch.Node
	scanner      *launch.Node
	traffic      *traffic
	random       *rand.Rand
	steps        int
}

// This holds every change to level 1: the first release must be able to work beside it, and to take its data back.
func TestLongRollingUpgradeGoesBackAndFinishes(t *testing.T) {
	t.Parallel()
	r := startOnTheFirstRelease(t)
	r.current.refuses(t, "runs an older release, which does not have 'spillway upgrade status'", "upgrade", "status", "--addr", r.voters[0].Listen)
	for _, to := range []release{r.current, r.old, r.current} {
		for step, at := range r.random.Perm(len(r.voters)) {
			r.replace(r.voters[at], to)
			if step == 0 {
				// A node of each release joins the other's, and is sent all its state.
				r.disturb(r.voters[at], wipe)
			}
			r.disturb(r.indexLeader(), []fault{kill, pause}[r.random.IntN(2)])
			r.useCommands(r.voters[at])
		}
		if to == r.current {
			r.current.refuses(t, "Node n4 runs an older release", "upgrade", "finish", "--addr", r.voters[0].Listen)
		}
		r.replace(r.scanner, to)
	}
	r.finish()
	r.disturb(r.indexLeader(), kill)
	r.useCommands(r.voters[0])
	r.old.refuses(t, "the federation is at level 2, and this node's release supports only level 1", append(strayNode(t), "--join", r.voters[0].Peer)...)

	r.kill(r.Nodes...)
	r.old.refusesFinishedData(t, r.Segments(), r.Nodes...)
	r.start(r.Nodes...)
	r.traffic.verify(r.voters[0])
	r.run(r.voters[0], "check")
	r.requireEverythingWasUnderstood()
}

func startOnTheFirstRelease(t *testing.T) *rolling {
	r := &rolling{federation: startFederation(t, 0, "--partition-size", "1MiB"), runs: make(map[*launch.Node]release), random: testutil.Rand(t)}
	r.old, r.current = releases(t)
	r.Binary = string(r.old)
	r.voters, r.scanner = []*launch.Node{r.add(), r.add(), r.add()}, r.add("--roles", "scan")
	r.voters[0].Args = append(r.voters[0].Args, "--join", r.voters[1].Peer+","+r.voters[2].Peer)
	for _, node := range r.Nodes {
		r.runs[node] = r.old
	}
	r.operate(r.voters[0]).awaitWhole(3)
	r.traffic = r.newTraffic()
	return r
}

// under runs an event while requests, splits, joins and moves go through the voters other than victim.
func (r *rolling) under(victim *launch.Node, event func()) {
	r.t.Helper()
	survivors := slices.DeleteFunc(slices.Clone(r.voters), func(node *launch.Node) bool { return node == victim })[:2]
	for _, through := range survivors {
		r.traffic.mixed(through)
	}
	op := r.operate(survivors[r.random.IntN(2)])
	reshapeAtRandom(r.traffic, op, r.voters)
	r.traffic.awaitProgress()
	event()
	op.awaitWhole(3)
	r.traffic.awaitProgress()
	r.traffic.stop()
}

// replace restarts a node with another release, after a clean stop and after a crash in turn.
func (r *rolling) replace(node *launch.Node, with release) {
	r.steps++
	r.t.Logf("step %d: %s goes to %s", r.steps, node.Name, filepath.Base(string(with)))
	r.under(node, func() {
		if r.steps%2 == 0 {
			r.kill(node)
		} else {
			r.stop(node)
		}
		r.traffic.awaitProgress()
		node.SetBinary(string(with))
		r.runs[node] = with
		r.start(node)
	})
}

type fault string

const (
	kill  fault = "kill"
	pause fault = "pause"
	wipe  fault = "wipe"
)

func (r *rolling) disturb(victim *launch.Node, by fault) {
	r.t.Logf("%s %s", by, victim.Name)
	r.under(victim, func() {
		if by == pause {
			testutil.Must(r.t, victim.Pause())
			r.traffic.awaitProgress()
			testutil.Must(r.t, victim.Resume())
			return
		}
		if r.kill(victim); by == wipe {
			testutil.Must(r.t, os.RemoveAll(victim.Data))
		}
		r.start(victim)
	})
}

func (r *rolling) indexLeader() *launch.Node {
	leader := r.operate(r.voters[0]).status().Groups[0].Leader
	return r.voters[slices.IndexFunc(r.voters, func(node *launch.Node) bool { return node.Name == leader })]
}

// useCommands runs the commands of the release that a node does not run, against that node.
func (r *rolling) useCommands(through *launch.Node) {
	cli, table := r.old, fmt.Sprintf("side%d-%d", r.steps, r.random.Uint32())
	if r.runs[through] == r.old {
		cli = r.current
	}
	for _, step := range [][2]string{
		{"table create " + table + " f", ""},
		{"put " + table + " row f:q=kept", ""},
		{"compact " + table, ""},
		{"scan " + table + " --consistency eventual", "kept"},
		{"explain " + table, ""},
		{"status", through.Name},
		{"tasks", "build"},
		{"scans", ""},
		{"check", ""},
		{"table delete " + table + " --yes", ""},
	} {
		cli.must(r.t, step[1], append(strings.Fields(step[0]), "--addr", through.Listen)...)
	}
}

// finish is refused while the scan server is down, and then succeeds under load.
func (r *rolling) finish() {
	through, op := r.voters[0], r.operate(r.voters[0])
	r.under(nil, func() {
		r.kill(r.scanner)
		r.current.refuses(r.t, "Node n4 does not answer", "upgrade", "finish", "--addr", through.Listen)
		r.start(r.scanner)
		op.await(func(status admin.Status) error {
			return expect(status.CanFinishUpgrade && status.Level == metadata.Level1, "level %d, with %+v", status.Level, status.Nodes)
		})
		r.current.must(r.t, "The upgrade is finished", "upgrade", "finish", "--addr", through.Listen)
		r.current.must(r.t, "at level 2 already", "upgrade", "finish", "--addr", r.scanner.Listen)
	})
	status := op.status()
	r.t.Logf("%d rows, after %v", r.traffic.rows(), status.Actions)
	for _, action := range []metadata.Action{metadata.Build, metadata.Merge, metadata.Split, metadata.Join, metadata.Move} {
		if status.Actions[action] == 0 {
			r.t.Errorf("there was no %s", action)
		}
	}
}

// requireEverythingWasUnderstood finds the records that a node could not decode, but rode out.
func (r *rolling) requireEverythingWasUnderstood() {
	for _, node := range r.Nodes {
		log, err := os.ReadFile(node.Log)
		testutil.Must(r.t, err)
		for line := range strings.Lines(string(log)) {
			if strings.Contains(line, "cbor:") || strings.Contains(line, "cannot follow the metadata index") {
				r.t.Fatalf("%s logged %s", node.Name, line)
			}
		}
	}
}

func TestLongLoneNodeStaysAtLevelOneUntilItsUpgradeIsFinished(t *testing.T) {
	t.Parallel()
	old, current := releases(t)
	f := startFederation(t, 0)
	f.Binary = string(old)
	node, tr := f.add(), f.newTraffic()
	for _, next := range []release{current, old, current} {
		tr.mixed(node)
		tr.awaitRows(300)
		tr.stop()
		if status := f.operate(node).status(); status.Level != metadata.Level1 {
			t.Fatalf("the level rose to %d by itself", status.Level)
		}
		f.kill(node)
		old.must(t, trafficTable, "recover", "--segments", f.Segments(), "--dry-run")
		node.SetBinary(string(next))
		f.start(node)
		tr.verify(node)
	}
	current.must(t, "spillway upgrade finish", "status", "--addr", node.Listen)
	current.must(t, `"level":2`, "upgrade", "finish", "--json", "--addr", node.Listen)
	f.kill(node)
	old.refusesFinishedData(t, f.Segments(), node)
	f.start(node)
	tr.verify(node)

	// The level outlasts the loss of the node.
	f.run(node, "flush", trafficTable)
	f.stop(node)
	testutil.Must(t, os.RemoveAll(node.Data))
	current.must(t, "", "recover", "--segments", f.Segments(), "--data", node.Data, "--yes")
	old.refuses(t, "upgrade spillway", node.Args...)
	f.start(node)
	tr.verify(node)
	f.kill(node)
	old.refusesFinishedData(t, f.Segments(), node)
}

// A finish takes a few milliseconds, so the kills fall before, between and after its steps.
func TestLongKillDuringAFinishLeavesTheNodeAtOneLevel(t *testing.T) {
	t.Parallel()
	old, current := releases(t)
	f := startFederation(t, 0)
	f.Binary = string(old)
	node, tr := f.add(), f.newTraffic()
	tr.mixed(node)
	tr.awaitRows(50)
	tr.stop()
	// Each round waits longer, until one finish gets through.
	for delay := 100 * time.Microsecond; ; delay += delay / 2 {
		f.kill(node)
		node.SetBinary(string(current))
		f.start(node)
		op, finished := f.operate(node), make(chan error)
		go func() { _, err := op.FinishUpgrade(t.Context()); finished <- err }()
		time.Sleep(delay)
		f.kill(node)
		outcome := <-finished
		identity, err := os.ReadFile(filepath.Join(node.Data, "IDENTITY"))
		testutil.Must(t, err)
		marked := strings.HasPrefix(string(identity), "spillway data directory, format 2\n")
		if marked {
			old.refuses(t, "upgrade spillway", node.Args...)
		}
		f.start(node)
		level := f.operate(node).status().Level
		t.Logf("killed after %v: marked %v, level %d", delay, marked, level)
		if level == metadata.Level2 && marked {
			break
		}
		if level != metadata.Level1 || outcome == nil {
			t.Fatalf("the finish returned %v", outcome)
		}
		f.kill(node)
		node.SetBinary(string(old))
		f.start(node)
	}
	tr.verify(node)
	testutil.Eventually(t, limit, func() error {
		output, err := old.try(t, "recover", "--segments", f.Segments(), "--dry-run")
		return expect(err != nil && strings.Contains(output, "has store format 2"), "the old release still reads the store: %s", output)
	})
	f.kill(node)
	old.refusesFinishedData(t, f.Segments(), node)
}
