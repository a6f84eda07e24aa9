package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/metadata"
)

const vitalsEvery = time.Second

// watchVitals reports the failures of the parts that keep their own last error, until ctx ends.
func (n *Node) watchVitals(ctx context.Context) {
	round := n.health.NewRound()
	for notify.Wait(ctx, nil, notify.Beat(vitalsEvery)) == nil {
		n.checkSecurity(round)
		n.checkReplicas(round)
		round.Report(health.Topic{Kind: health.Memory, Subject: "memory stays short"}, n.gate.Pressure(),
			"Restart the node with a larger --memory, or send it fewer large requests at once.")
		round.Finish()
	}
}

func (n *Node) checkSecurity(round *health.Round) {
	const mend = " right, and let the node's user read it. It is then reloaded within seconds. As it is, the node could not start again."
	if n.tokens != nil {
		topic := health.Topic{Kind: health.Reload, Subject: "the tokens cannot be reloaded, so the previous ones stay in force, even if revoked"}
		round.Report(topic, n.tokens.Err(), "Put the --tokens file"+mend)
	}
	if n.certs != nil {
		topic := health.Topic{Kind: health.Reload, Subject: "the certificates cannot be reloaded, so the previous ones stay in force"}
		round.Report(topic, n.certs.Err(), "Put the --certs directory"+mend)
		topic = health.Topic{Kind: health.Certificate, Subject: "a certificate is at or near its end"}
		round.Report(topic, n.certs.Expiring(), "Run 'spillway certs --renew', and copy the new files to each node's --certs. No restart is needed.")
	}
}

func (n *Node) checkReplicas(round *health.Round) {
	state := n.index.State()
	for id, running := range n.replicas.all() {
		topic := health.Topic{Kind: health.Replication, Subject: "raft snapshots keep failing, so a log cannot be trimmed", Instance: uint64(id)}
		round.Report(topic, running.Raft().SnapshotErr(), "Make sure that the node's --data has room and can be written. It is tried again by itself.")
		group, _ := state.Group(id)
		for member, err := range running.Raft().Unreached() {
			// A node that is down, full or damaged has a warning of its own.
			if n.disks.DownFor(member) > 0 || slices.Contains(group.Damaged, member) {
				continue
			}
			name := n.network.Name(member)
			topic.Subject = fmt.Sprintf("a replica on %s cannot be reached, though that node is up, so it falls behind", name)
			round.Report(topic, err, fmt.Sprintf("Read the log of %s, and make sure that every node can reach its --peer address.", name))
		}
	}
}

// sharedSettings returns those of the settings that should agree between nodes which count on this one.
func (n *Node) sharedSettings() map[string]string {
	c, settings := &n.config, map[string]string{admin.TokensSetting: "none"}
	if n.tokens != nil {
		settings[admin.TokensSetting] = n.tokens.Get().Fingerprint()
	}
	if c.has(metadata.RoleData) || c.has(metadata.RoleMetadata) {
		settings["--replace-after"] = c.ReplaceAfter.String()
	}
	if c.has(metadata.RoleData) {
		settings["--journal-size"], settings["--partition-size"] = exactSize(c.Overflow.JournalSize), exactSize(c.Overflow.PartitionSize)
		settings["--journal-age"] = c.Overflow.MaxAge.String()
	}
	return settings
}

// exactSize never rounds, so that sizes which differ also read differently.
func exactSize(bytes int64) string {
	if bytes%(1<<20) == 0 {
		return fmt.Sprintf("%dMiB", bytes>>20)
	}
	return humanize.Comma(bytes) + " bytes"
}

// remembered returns what the node's own directory says of the federation.
func (n *Node) remembered() admin.Remembered {
	id, self := n.identity, n.record()
	self.Standing = metadata.Active
	known := admin.Remembered{Nodes: []*metadata.Node{&self}, Voters: id.Voters, Segments: n.store.Location(), RecoverCommand: n.recoverCommand()}
	for other, address := range id.Peers {
		if other != id.Node {
			known.Nodes = append(known.Nodes, &metadata.Node{
				ID: other, Name: cmp.Or(id.Names[other], string(other)), Peer: address, Roles: []metadata.Role{}, Standing: metadata.Active,
			})
		}
	}
	if len(known.Voters) == 0 {
		// A founder has not stored itself as one yet.
		known.Voters = []metadata.NodeID{id.Node}
	}
	return known
}
