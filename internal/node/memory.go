package node

import (
	"cmp"
	"context"
	"runtime/debug"

	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/query/mutation"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
)

const (
	minMemory = 256 << 20
	// nominalMemory stands in for a budget that is not given.
	nominalMemory = 2 << 30
)

// The shares of the budget, as divisors. They are not all full at once, and the gate shuts before they are.
const (
	// A node runs about three journals, each of which may hold three times its size.
	journalShare    = 32
	blockCacheShare = 16
	// Requests have one pool, and clients' large reads another.
	poolShare = 4
	// peerShare is for the large reads that other nodes forward, and callShare is the most for any one.
	peerShare = 8
	callShare = 2
	// pinnedShare is for the journal generations that only scans still hold.
	pinnedShare = 16
	// The largest request, and the largest row that a scan holds whole.
	largestShare = 8
	// Sizes that are given explicitly may be this many times their share.
	shareLeeway = 2
)

// JournalShare returns the journal size that suits Memory.
func (c *Config) JournalShare() int64 { return min(c.budget()/journalShare, maxJournalSize) }

// BlockCacheShare returns the size of block cache that suits Memory.
func (c *Config) BlockCacheShare() int64 { return c.budget() / blockCacheShare }

func (c *Config) budget() int64 { return cmp.Or(c.Memory, nominalMemory) }

func (c *Config) maxRowBytes() int {
	return int(min(c.budget()/largestShare, partitionscan.MaxRowBytes))
}

// limitMemory returns the node's gate, and holds the process to Memory if that is set.
func (n *Node) limitMemory() *memorybudget.Gate {
	budget := n.config.budget()
	calls := memorybudget.NewGate(memorybudget.Shares{
		Requests: budget / poolShare, LargestRequest: budget / largestShare,
		Clients: budget / poolShare, Peers: budget / peerShare, LargestCall: budget / callShare,
	})
	if n.config.Memory > 0 {
		// The runtime does not count the program's own code, and its collector needs room to work in.
		const codeBytes = 48 << 20
		heap := (budget - codeBytes) / 10 * 9
		debug.SetMemoryLimit(heap)
		n.run(func(ctx context.Context) { calls.WatchHeap(ctx, heap, n.logger) })
	}
	return calls
}

// dataCalls leaves out the administrative services, which an operator needs most under overload.
func dataCalls(calls *memorybudget.Gate) memorybudget.Filter {
	return memorybudget.Filter{
		Gate: calls, Unmarshal: mutation.Unmarshal,
		Services: []string{"google.bigtable.v2.Bigtable", wire.Scans_ServiceDesc.ServiceName}, Scans: []string{"ReadRows", "Scan"},
	}
}

// peerCalls is dataCalls for the peer port.
func peerCalls(calls *memorybudget.Gate) memorybudget.Filter {
	filter := dataCalls(calls)
	filter.Peers, filter.Forwarded = true, []string{wire.Data_Write_FullMethodName}
	return filter
}
