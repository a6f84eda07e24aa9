package tablescan

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/spillway-db/spillway/partition"
)

func names(count int) []string {
	servers := make([]string, count)
	for i := range servers {
		servers[i] = fmt.Sprint("server", i)
	}
	return servers
}

// choices returns the servers that many tries choose.
func choices(attempt Attempt, tries int) []string {
	chosen := map[string]bool{}
	for range tries {
		server, _ := Dispatch(attempt)
		chosen[attempt.Servers[server]] = true
	}
	return slices.Sorted(maps.Keys(chosen))
}

func TestDispatchWidensAndThenWaitsLonger(t *testing.T) {
	var narrower []string
	for busy, want := range []struct {
		width   int
		timeout time.Duration
	}{{3, 33}, {21, 33}, {147, 33}, {200, 33}, {200, 66}, {200, 132}} {
		attempt := Attempt{Table: "t", Rows: partition.Range{Start: "a", End: "b"}, Servers: names(200), Busy: busy}
		// With this many tries, the chance of missing a server is below one in a hundred million.
		chosen := choices(attempt, 25*want.width)
		if _, timeout := Dispatch(attempt); len(chosen) != want.width || timeout != want.timeout*time.Millisecond {
			t.Errorf("after %d refusals: %d servers and %v, want %d and %d ms", busy, len(chosen), timeout, want.width, want.timeout)
		}
		if slices.ContainsFunc(narrower, func(server string) bool { return !slices.Contains(chosen, server) }) {
			t.Errorf("after %d refusals, the earlier servers are no longer among the choices", busy)
		}
		narrower = chosen
	}
	if _, timeout := Dispatch(Attempt{Servers: names(1), Busy: 1000}); timeout <= time.Second || timeout > time.Minute {
		t.Errorf("the timeout grew to %v", timeout)
	}
}

func TestDispatchSpreadsPartitionsAndKeepsThemInPlace(t *testing.T) {
	used := map[string]bool{}
	for i := range 50 {
		attempt := Attempt{Table: "t", Rows: partition.Range{Start: fmt.Sprint(i)}, Servers: names(10)}
		before := choices(attempt, 75)
		for _, server := range before {
			used[server] = true
		}
		attempt.Servers = attempt.Servers[1:]
		slices.Reverse(attempt.Servers)
		if after := choices(attempt, 75); before[0] != "server0" && !slices.Equal(before, after) {
			t.Errorf("losing server0 moved a partition from %v to %v", before, after)
		}
	}
	if len(used) != 10 {
		t.Errorf("50 partitions use only %d of 10 servers", len(used))
	}
}
