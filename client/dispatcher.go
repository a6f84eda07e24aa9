package client

import (
	"time"

	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/partition"
)

// Attempt is one try at finding a scan server for a partition.
type Attempt struct {
	// Table is the table's resource name.
	Table     string
	Partition Range
	// Servers names the live scan servers of the scan's group. There is at least one.
	Servers []string
	// Busy counts the earlier tries that were refused as busy.
	Busy int
}

// Dispatcher returns the index in Servers of the one to try, and how long the scan may queue there
// before it is refused as busy. It may be called from many goroutines.
type Dispatcher func(Attempt) (server int, busyTimeout time.Duration)

// DefaultDispatcher is the one that nodes use. It hashes a partition to three servers, so that their
// caches hold it. While they are busy it widens the choice to 21, 147 and then all, with a busy timeout
// of 33 ms, and then doubles the timeout.
func DefaultDispatcher(attempt Attempt) (server int, busyTimeout time.Duration) {
	return tablescan.Dispatch(tablescan.Attempt{
		Table: attempt.Table, Rows: partition.Range{Start: attempt.Partition.Start, End: attempt.Partition.End},
		Servers: attempt.Servers, Busy: attempt.Busy,
	})
}

func (d Dispatcher) dispatch(attempt tablescan.Attempt) (int, time.Duration) {
	return d(Attempt{Table: attempt.Table, Partition: Range{attempt.Rows.Start, attempt.Rows.End}, Servers: attempt.Servers, Busy: attempt.Busy})
}
