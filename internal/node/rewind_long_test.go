//go:build long

package node_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongLoneNodeRefusesEveryOlderCopy(t *testing.T) {
	t.Parallel()
	for sequel := range matrix {
		for level := range levels {
			tryMatrix(t, sequel, level)
		}
	}
}

func TestLongOlderCopiesAreHealed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		places []int
		part   string
		level  string
	}{
		"one directory": {[]int{0}, "data", "level 2"}, "one index": {[]int{1}, "index", "level 1"},
		"most journals": {[]int{0, 1}, "journals", "level 1"}, "most indexes": {[]int{0, 1}, "index", "level 2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := liveGroup(t, (*table).compact, levels[c.level])
			g.restore(g.older, c.places, c.part)
			g.federation.Restart(0, 1, 2)
			g.isWhole(g.federation.Nodes[0])
		})
	}
}

func (g group) awaitWarning(through *node.Node, words string) {
	g.t.Helper()
	client := operatorAt(g.t, through)
	testutil.Eventually(g.t, nodetest.Limit, func() error {
		found, err := client.Status(g.t.Context())
		if err == nil && !strings.Contains(fmt.Sprint(found.Warnings), words) {
			err = fmt.Errorf("the warnings are %q", found.Warnings)
		}
		return err
	})
}

func closeAll(t *testing.T, nodes []*node.Node) {
	for _, running := range nodes {
		testutil.Must(t, running.Close())
	}
}

func TestLongOlderMajorityWaitsForTheSurvivor(t *testing.T) {
	t.Parallel()
	g := liveGroup(t, (*table).flush)
	g.restore(g.older, []int{0, 1}, "data")
	running := g.launch(nil, 0, 1)
	g.awaitWarning(running[0], olderThanMarks)
	g.awaitWarning(running[0], "adding a --from for each other node's data directory")
	if revision := running[0].Index().State().Revision; revision != 0 {
		t.Fatalf("the older copies led the index to revision %d", revision)
	}
	running = g.launch(running, 2)
	testutil.Must(t, outcome(running[0]))
	g.isWhole(running[0])
}

func TestLongJournalsThatAreOlderEverywhereFailTheirPartitions(t *testing.T) {
	t.Parallel()
	for _, unmarked := range []bool{false, true} {
		t.Run(fmt.Sprint("unmarked=", unmarked), func(t *testing.T) {
			t.Parallel()
			g, all := liveGroup(t, (*table).flush, nodetest.AtLevel1), []int{0, 1, 2}
			if g.restore(g.older, all, "journals"); unmarked {
				unmark(t, g.federation.Configs...)
			}
			running := g.launch(nil, all...)
			g.awaitWarning(running[0], "is an older copy")
			g.connect(running[0])
			testutil.Eventually(t, nodetest.Limit, func() error {
				if problems := checkup(t, running[0]); !strings.Contains(fmt.Sprint(problems), "too few good copies") {
					return fmt.Errorf("check found %q", problems)
				}
				return nil
			})
			if _, err := g.ReadRow(t.Context(), "a"); status.Code(err) != codes.DataLoss {
				t.Fatalf("a read got %v, want DATA_LOSS", err)
			}
			closeAll(t, running)
			g.restore(g.newer, all, "journals")
			g.federation.Restart(all...)
			g.isWhole(g.federation.Nodes[0])
		})
	}
}

func TestLongOlderJournalWithOneCopyCostsOnlyItsPartitions(t *testing.T) {
	t.Parallel()
	g := liveGroup(t, onlyWrites, func(config *node.Config) { config.Replicas = 1 })
	g.restore(g.older, []int{1}, "journals")
	g.federation.Restart(0, 1, 2)
	g.awaitWarning(g.federation.Nodes[0], olderThanDir)
	g.connect(g.federation.Nodes[1])
	state := g.federation.State()
	var lost int
	for _, row := range groupRows {
		_, err := g.ReadRow(t.Context(), row)
		if owner := state.Service(state.Locate(g.schema().ID, row).Owner); owner.Home != g.federation.Nodes[1].ID() {
			testutil.Must(t, err)
		} else if lost++; status.Code(err) != codes.DataLoss {
			t.Fatalf("a read got %v, want DATA_LOSS", err)
		}
	}
	if lost != 1 {
		t.Fatalf("the restored node owns %d of the rows", lost)
	}
	testutil.Must(t, g.federation.Nodes[1].Close())
	g.restore(g.newer, []int{1}, "journals")
	g.federation.Restart(1)
	g.isWhole(g.federation.Nodes[1])
}

func TestLongCopyFromBeforeOthersJoinedPointsToThem(t *testing.T) {
	t.Parallel()
	h := liveHistory(t, "writes", nodetest.AtLevel1)
	// Nothing in the copy shows whether the node was still alone afterwards.
	h.older.restore(t, h.config, "data")
	expectRefusal(t, h.config, "join them with an empty data directory")
	expectRefusal(t, h.config, "adding a --from for each other node's data directory")
}

func TestLongRestoreInTwoStepsIsStillExposed(t *testing.T) {
	t.Parallel()
	g := liveGroup(t, onlyWrites, func(config *node.Config) { config.Replicas = 1 })
	g.restore(g.older, []int{1}, "data")
	testutil.Must(t, os.RemoveAll(filepath.Join(g.federation.Configs[1].Data, "journals")))
	running := g.launch(nil, 0, 2, 1)
	testutil.Eventually(t, nodetest.Limit, func() error {
		if service := running[2].Index().State().ServiceAt(running[2].ID()); service == nil || !service.Group.Lost() {
			return errors.New("the node has yet to miss its journal")
		}
		return nil
	})
	testutil.Must(t, running[2].Close())
	g.restore(g.older, []int{1}, "journals")
	g.launch(running[:2], 1)
	g.awaitWarning(running[0], olderThanMarks)
}

func TestLongWarningOfATakenNameEndsWithItsNote(t *testing.T) {
	t.Parallel()
	tb, _ := buildOnTakenName(t)
	through := tb.federation.Nodes[0]
	group{table: tb}.awaitWarning(through, "was already there")
	testutil.Must(t, os.RemoveAll(filepath.Join(tb.federation.Configs[0].Segments, "taken")))
	client := operatorAt(t, through)
	testutil.Eventually(t, nodetest.Limit, func() error {
		found, err := client.Status(t.Context())
		if err == nil && strings.Contains(fmt.Sprint(found.Warnings), "was already there") {
			err = fmt.Errorf("the warnings are %q", found.Warnings)
		}
		return err
	})
}

func awaitRefusal(t *testing.T, nodes []*node.Node, words string) {
	t.Helper()
	testutil.Eventually(t, nodetest.Limit, func() error {
		if !slices.ContainsFunc(nodes, func(n *node.Node) bool {
			return errors.Is(n.Err(), node.ErrRewound) && strings.Contains(n.Err().Error(), words)
		}) {
			return fmt.Errorf("no node has said %q", words)
		}
		return nil
	})
}

func TestLongFederationRefusesAStoreOfAnotherAge(t *testing.T) {
	t.Parallel()
	for words, c := range map[string]struct {
		places []int
		part   string
	}{storeBehind: {[]int{0}, "store"}, indexBehind: {[]int{0, 1, 2}, "data"}} {
		t.Run(c.part, func(t *testing.T) {
			t.Parallel()
			g := liveGroup(t, (*table).compact, nodetest.AtLevel1)
			g.restore(g.older, c.places, c.part)
			unmark(t, g.federation.Configs...)
			before := storedNames(t, g.federation.Configs[0].Segments)
			running := g.launch(nil, 0, 1, 2)
			awaitRefusal(t, running, words)
			closeAll(t, running)
			if after := storedNames(t, g.federation.Configs[0].Segments); !slices.Equal(before, after) {
				t.Fatalf("the store went from %q to %q", before, after)
			}
			g.restore(g.newer, c.places, c.part)
			g.federation.Restart(0, 1, 2)
			g.isWhole(g.federation.Nodes[0])
		})
	}
}

func TestLongStoreSwappedUnderARunningNodeStopsIt(t *testing.T) {
	t.Parallel()
	h := liveHistory(t, "a merge and collection", nodetest.AtLevel1)
	started, err := node.Start(t.Context(), h.config)
	testutil.Must(t, err)
	defer func() { testutil.Must(t, started.Close()) }()
	testutil.Must(t, outcome(started))
	swapped := t.TempDir()
	h.older.restore(t, node.Config{Segments: swapped}, "store")
	_, tables := nodetest.Clients(t, started.ListenAddress())
	testutil.Must(t, errors.Join(os.Rename(h.config.Segments, h.config.Segments+"-newer"), os.Rename(swapped, h.config.Segments)))
	if err := tables.CreateTable(t.Context(), "another"); err != nil {
		t.Logf("the node has noticed already: %v", err)
	}
	awaitRefusal(t, []*node.Node{started}, storeBehind)
}
