package admin

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/metadata"
)

// Warning is something wrong, and what to do about it.
type Warning struct {
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}

// warnings returns the gravest first.
func (s survey) warnings(of Status) []Warning {
	return append([]Warning{}, slices.Concat(s.quorumWarnings(of), s.damageWarnings(), s.diskWarnings(), s.nodeWarnings(of), s.copyWarnings(of), s.balancerWarnings(of))...)
}

func (s survey) quorumWarnings(of Status) (warnings []Warning) {
	if s.stale {
		warnings = append(warnings, Warning{
			"The metadata index does not answer, so this is one node's copy and may be out of date.",
			fmt.Sprintf("Make sure that a majority of its voters (%s) are running and can reach this node.", inWords(s.names(s.state.Index.Voters))),
		})
	}
	var lost []string
	for _, group := range of.Groups {
		if !group.HasQuorum() {
			lost = append(lost, "the "+group.Name)
		}
	}
	if len(lost) > 0 {
		warnings = append(warnings, Warning{
			fmt.Sprintf("There is no quorum for %s, so requests that depend on %s fail.", inWords(lost), english.PluralWord(len(lost), "it", "them")),
			"Start the nodes that are down, on their own data directories. Do not wipe them.",
		})
	}
	return warnings
}

func (s survey) damageWarnings() (warnings []Warning) {
	for id, group := range s.state.Groups {
		damaged := slices.DeleteFunc(slices.Clone(group.Damaged), func(node metadata.NodeID) bool { return !group.Includes(node) })
		if len(damaged) == 0 {
			continue
		}
		remedy := "Keep the other voters running. It is rebuilt from them by itself."
		if group.Lost() {
			remedy = "Too few good copies are left, so its rows answer DATA_LOSS. Restore the files that the node's log names, and restart it."
		}
		warnings = append(warnings, Warning{fmt.Sprintf("The copy of %s on %s is damaged.", groupName(s.state, id), inWords(s.names(damaged))), remedy})
	}
	return warnings
}

func (s survey) nodeWarnings(of Status) (warnings []Warning) {
	for at, node := range s.nodes() {
		described := of.Nodes[at]
		if described.State == Down {
			warnings = append(warnings, Warning{
				fmt.Sprintf("Node %s has been down for %v.", node.Name, max(s.liveness.DownFor(node.ID).Round(time.Second), time.Second)),
				fmt.Sprintf("Start it again, or if it is gone for good run 'spillway remove %s'.", node.Name),
			})
		}
		if node.HoldsSegments && len(of.Nodes) > 1 {
			warnings = append(warnings, Warning{
				fmt.Sprintf("The segment store lies inside the --data of node %s, so losing that directory loses the tables.", node.Name),
				"Stop all nodes, move the store to a shared mount, and start each with --segments naming it.",
			})
		}
		if described.State != Draining {
			continue
		}
		if err := mayDrain(s.state, node, s.liveness); err != nil {
			warnings = append(warnings, Warning{
				fmt.Sprintf("Node %s cannot finish draining: %s.", node.Name, status.Convert(err).Message()),
				fmt.Sprintf("'spillway drain --undo %s' puts it back in service.", node.Name),
			})
		}
	}
	return warnings
}

func (s survey) diskWarnings() (warnings []Warning) {
	store := headroom.Ample
	for _, id := range slices.Sorted(maps.Keys(s.shortages)) {
		name, short := nodeName(s.state, id), s.shortages[id]
		if short.Suspended != 0 {
			warnings = append(warnings, Warning{
				fmt.Sprintf("Node %s has closed a replica that ran out of disk space.", name),
				"Free some space on the disk of its --data, but delete nothing inside that. The replica reopens by itself.",
			})
		}
		if short.Data > headroom.Ample {
			warnings = append(warnings, Warning{
				fmt.Sprintf("Node %s %v.", name, short.Data),
				"Free some space on the disk of its --data, delete rows or tables, or add a node. It recovers by itself.",
			})
		}
		store = max(store, short.Store)
	}
	if store > headroom.Ample {
		warnings = append(warnings, Warning{
			fmt.Sprintf("The segment store %v.", store),
			"Free some space on its disk, or delete rows or tables. It recovers by itself.",
		})
	}
	return warnings
}

// copyWarnings leaves a lone node alone: nobody expects it to have copies.
func (s survey) copyWarnings(of Status) []Warning {
	if of.Copies >= of.CopiesWanted || len(of.Nodes) == 1 {
		return nil
	}
	warning := Warning{
		Problem: fmt.Sprintf("Some data has %s, and %d are wanted.", english.Plural(of.Copies, "live copy", "live copies"), of.CopiesWanted),
		Remedy:  "There are enough nodes, so copies are made by themselves: at once for a new node, and after --replace-after for one that is down.",
	}
	for _, role := range []metadata.Role{metadata.RoleMetadata, metadata.RoleData} {
		if short := of.CopiesWanted - countFit(s.state, role, "", s.liveness); short > 0 {
			warning.Remedy = fmt.Sprintf("Bring up %s with the %s role.", english.Plural(short, "more node", ""), role)
		}
	}
	return []Warning{warning}
}

func (s survey) balancerWarnings(of Status) []Warning {
	switch {
	case len(of.Nodes) == 1 || s.stale:
		return nil
	case of.Balancer.Paused:
		return []Warning{{"The load balancer is paused, so load is not evened out.", "Run 'spillway balancer resume'."}}
	case of.Balancer.Node == "" && slices.ContainsFunc(s.nodes(), s.canBalance):
		// That node is about to claim the role, so there is nothing to do.
		return nil
	case of.Balancer.Node == "":
		return []Warning{{"No load balancer is running, so load is not evened out.", "Run a node that has balancer in its --roles."}}
	case s.scoresErr != nil:
		return []Warning{{
			fmt.Sprintf("The load balancer on %s does not answer: %s.", of.Balancer.Node, status.Convert(s.scoresErr).Message()),
			"If this lasts, restart that node, and another with the balancer role takes over.",
		}}
	default:
		return nil
	}
}

// inWords lists a few names, and counts the rest.
func inWords(names []string) string {
	const most = 5
	if len(names) > most {
		names = append(names[:most-1:most-1], fmt.Sprintf("%d more", len(names)-most+1))
	}
	return english.WordSeries(names, "and")
}
