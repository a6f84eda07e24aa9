package test

import (
	"cmp"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// operator watches a federation through one node. It makes the commands' calls without a process for each.
type operator struct {
	*admin.Client
	f *federation
}

func (f *federation) operate(through *launch.Node) operator {
	f.t.Helper()
	client, err := admin.Dial(patience(f.t), through.Listen)
	testutil.Must(f.t, err)
	f.t.Cleanup(func() { testutil.Must(f.t, client.Close()) })
	return operator{client, f}
}

func (o operator) status() admin.Status {
	o.f.t.Helper()
	status, err := o.Status(patience(o.f.t))
	testutil.Must(o.f.t, err)
	return status
}

func (o operator) await(condition func(admin.Status) error) {
	o.f.t.Helper()
	testutil.Eventually(o.f.t, limit, func() error { return condition(o.status()) })
}

// awaitWhole waits until there are so many journals, each led from its home, and every group has three
// live voters and no others.
func (o operator) awaitWhole(journals int) {
	o.f.t.Helper()
	o.await(func(status admin.Status) error {
		whole := !status.Stale && len(status.Groups) == 1+journals
		for at, group := range status.Groups {
			whole = whole && group.Live == 3 && len(group.Voters) == 3 && len(group.Learners) == 0 &&
				(at == 0 || group.Name == "journal of "+group.Leader)
		}
		return expect(whole, "the groups are %+v", status.Groups)
	})
}

// awaitWarning waits until status has a warning with these words.
func (o operator) awaitWarning(words string) {
	o.f.t.Helper()
	o.await(func(status admin.Status) error {
		return expect(warns(status, words), "no %q among %v", words, status.Warnings)
	})
}

func (o operator) awaitNoWarning(words string) {
	o.f.t.Helper()
	o.await(func(status admin.Status) error {
		return expect(!warns(status, words), "there is still %v", status.Warnings)
	})
}

func warns(status admin.Status, words string) bool {
	return slices.ContainsFunc(status.Warnings, func(w admin.Warning) bool { return strings.Contains(w.Problem, words) })
}

// described returns what status says of a node, with zero load if there is no report.
func described(status admin.Status, node *launch.Node) admin.Node {
	var found admin.Node
	if at := slices.IndexFunc(status.Nodes, func(n admin.Node) bool { return n.Name == node.Name }); at >= 0 {
		found = status.Nodes[at]
	}
	found.Load = cmp.Or(found.Load, new(admin.NodeLoad))
	return found
}

// startThree starts three nodes and waits until each has a copy of everything.
func startThree(t testing.TB, flags ...string) *federation {
	t.Helper()
	f := startFederation(t, 3, flags...)
	f.operate(f.Nodes[0]).awaitWhole(3)
	return f
}
