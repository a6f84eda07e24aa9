package node

import "github.com/spillway-db/spillway/internal/dataservice"

// Host returns the host of the node's data services.
func (n *Node) Host() *dataservice.Host { return n.host }
