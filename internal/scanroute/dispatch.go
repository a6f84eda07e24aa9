package scanroute

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/spillway-db/spillway/internal/cell"
	"github.com/spillway-db/spillway/partition"
)

// Dispatcher picks which of servers should scan a partition that busy servers have so far refused,
// and how long the scan may queue there. There is at least one server.
type Dispatcher func(rows partition.Range, servers []Server, busy int) (chosen int, busyTimeout time.Duration)

const (
	firstBusyTimeout = 33 * time.Millisecond
	maxDoublings     = 8
)

// widths is how many servers each of the first tries chooses among. Later ones choose among all.
var widths = [...]int{3, 21, 147}

// Dispatch is the default Dispatcher. It keeps a partition on the same few servers, whose caches then
// hold it, and looks further each time one is busy. Once it has looked everywhere it queues for twice
// as long each time, since all are probably busy.
func Dispatch(rows partition.Range, servers []Server, busy int) (chosen int, busyTimeout time.Duration) {
	if busy >= len(widths) {
		return rand.IntN(len(servers)), firstBusyTimeout << min(busy-len(widths), maxDoublings)
	}
	// Ranking by a hash of partition and server moves few partitions when a server comes or goes.
	key := cell.AppendRow(cell.AppendRow(nil, rows.Table, rows.Start), rows.Table, rows.End)
	ranks, order := make([]uint64, len(servers)), make([]int, len(servers))
	for i, server := range servers {
		ranks[i], order[i] = xxhash.Sum64(append(key, server.Name...)), i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(ranks[a], ranks[b]) })
	return order[rand.IntN(min(widths[busy], len(order)))], firstBusyTimeout
}
