package node

import "github.com/spillway-db/spillway/internal/access/memorybudget"

// Gate returns what the node's calls are charged to.
func (n *Node) Gate() *memorybudget.Gate { return n.gate }
