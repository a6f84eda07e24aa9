// Package cluster is the wing for what lets nodes agree: the peer port, gossip, raft groups and the
// placement of their replicas, and the replicated metadata index.
//
// Its packages may import base and the model (partition and metadata), but not storage, access or query.
package cluster
