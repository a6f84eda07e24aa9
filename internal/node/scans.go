package node

import (
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/service/eventualread"
	"github.com/spillway-db/spillway/internal/service/readservice"
	"github.com/spillway-db/spillway/metadata"
)

// scanService builds the node's end of scans, with a scan server if it has that role.
func (n *Node) scanService() *readservice.Service {
	runner := partitionscan.NewRunner(partitionscan.Config{
		Heartbeat: n.config.ScanHeartbeat, CheckCells: n.config.ScanCheckCells, ChunkBytes: int(n.config.ScanChunkBytes), Idle: n.config.ScanIdle,
		PinnedBytes: n.config.budget() / pinnedShare, Yield: n.yields.Yield,
	})
	n.scans = runner
	if n.config.has(metadata.RoleScan) {
		// A cache of its own keeps heavy scans from pushing out a data service's blocks.
		n.scanServer = eventualread.New(eventualread.Config{
			Node: n.identity.Node, Index: n.index, Segments: n.openLibrary(n.store), Runner: runner, Slots: n.config.ScanSlots,
			Health: n.health, Logger: n.logger,
		})
	}
	return readservice.New(readservice.Config{Router: n.router, Host: n.host, MaxRowBytes: n.config.maxRowBytes(), Runner: runner, ScanServer: n.scanServer})
}
