package tablescan

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/spillway-db/spillway/partition"
)

// Attempt is one try at finding a scan server for the partition Rows of the table with the name Table.
type Attempt struct {
	Table string
	Rows  partition.Range
	// Servers has at least one name. Busy counts the earlier tries that were refused as busy.
	Servers []string
	Busy    int
}

// Dispatcher returns the index of the server to try, and how long the scan may queue there.
type Dispatcher func(Attempt) (chosen int, busyTimeout time.Duration)

const (
	firstBusyTimeout = 33 * time.Millisecond
	maxDoublings     = 8
)

// widths is how many servers each of the first tries chooses among. Later ones choose among all.
var widths = [...]int{3, 21, 147}

// Dispatch is the default Dispatcher. It keeps a partition on the same few servers, whose caches then
// hold it, and looks further each time one is busy. Once it has looked everywhere it queues for twice
// as long each time, since all are probably busy.
func Dispatch(attempt Attempt) (chosen int, busyTimeout time.Duration) {
	servers, busy := attempt.Servers, attempt.Busy
	if busy >= len(widths) {
		return rand.IntN(len(servers)), firstBusyTimeout << min(busy-len(widths), maxDoublings)
	}
	// Ranking by a hash of partition and server moves few partitions when a server comes or goes.
	key := fmt.Appendf(nil, "%s %q %q ", attempt.Table, attempt.Rows.Start, attempt.Rows.End)
	ranks, order := make([]uint64, len(servers)), make([]int, len(servers))
	for i, server := range servers {
		ranks[i], order[i] = xxhash.Sum64(append(key, server...)), i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(ranks[a], ranks[b]) })
	return order[rand.IntN(min(widths[busy], len(order)))], firstBusyTimeout
}
