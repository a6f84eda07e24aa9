package admin

import (
	"fmt"
	"maps"
	"slices"

	"github.com/dustin/go-humanize/english"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/metadata"
)

// Warning is something wrong, and what to do about it.
type Warning struct {
	Problem string      `json:"problem"`
	Remedy  string      `json:"remedy"`
	Kind    health.Kind `json:"kind"`
	// Nodes are those that it is about, if it is about any.
	Nodes []string `json:"nodes,omitempty"`
	// Error is the last error of what keeps failing. Problem has it too.
	Error string `json:"error,omitempty"`
}

// The kinds of warning that status works out itself, beside those that nodes report.
const (
	KindQuorum  health.Kind = "quorum"
	KindNode    health.Kind = "node"
	KindCopies  health.Kind = "copies"
	KindLayout  health.Kind = "layout"
	KindRelease health.Kind = "release"
)

func warn(kind health.Kind, problem, remedy string) Warning {
	return Warning{Kind: kind, Problem: problem, Remedy: remedy}
}

// Delays reports whether the warning may be why a command or a start is waiting.
func (w Warning) Delays() bool {
	return !slices.Contains([]health.Kind{
		KindCopies, KindLayout, KindRelease, health.Reload, health.Certificate, health.Settings, health.Balancer,
		health.RecoverySnapshot, health.Collection, health.Reservations,
	}, w.Kind)
}

// warnings returns the gravest first.
func (s survey) warnings(of Status) []Warning {
	o := s.outage()
	return append([]Warning{}, slices.Concat(
		s.quorumWarnings(o), s.damageWarnings(), s.diskWarnings(), s.reportedWarnings(), s.nodeWarnings(of, o), s.silenceWarnings(),
		s.copyWarnings(of, o), s.balancerWarnings(of, o),
	)...)
}

func (s survey) damageWarnings() (warnings []Warning) {
	for id, group := range s.state.Groups {
		damaged := slices.DeleteFunc(slices.Clone(group.Damaged), func(node metadata.NodeID) bool { return !group.Includes(node) })
		if len(damaged) == 0 {
			continue
		}
		remedy := "Keep the other voters running. It is rebuilt from them by itself."
		if group.Lost() {
			remedy = "Too few good copies are left, so its rows answer DATA_LOSS. " +
				"If the files that the node's log names were only moved or unmounted, put them back and restart it. Never use an older copy of them."
		}
		warnings = append(warnings, warn(health.Damage, fmt.Sprintf("The copy of %s on %s is damaged.", groupName(s.state, id), inWords(s.names(damaged))), remedy))
	}
	return warnings
}

func (s survey) nodeWarnings(of Status, o outage) (warnings []Warning) {
	for at, node := range s.members() {
		described := of.Nodes[at]
		if described.State == Down {
			warnings = append(warnings, s.downWarning(node, o))
		}
		if node.HoldsSegments && len(of.Nodes) > 1 {
			warnings = append(warnings, warn(KindLayout,
				fmt.Sprintf("The segment store lies inside the --data of node %s, so losing that directory loses the tables.", node.Name),
				"Stop all nodes, move the store to a shared mount, and start each with --segments naming it.",
			))
		}
		if described.State != Draining || o.cutOff {
			continue
		}
		if err := mayDrain(s.state, node, s.liveness); err != nil {
			warnings = append(warnings, warn(KindNode,
				fmt.Sprintf("Node %s cannot finish draining: %s.", node.Name, status.Convert(err).Message()),
				fmt.Sprintf("'spillway drain --undo %s' puts it back in service.", node.Name),
			))
		}
	}
	return warnings
}

func (s survey) diskWarnings() (warnings []Warning) {
	store := headroom.Ample
	for _, id := range slices.Sorted(maps.Keys(s.shortages)) {
		name, short := s.name(id), s.shortages[id]
		if short.Suspended != 0 {
			warnings = append(warnings, warn(health.Disk,
				fmt.Sprintf("Node %s has closed a replica that ran out of disk space.", name),
				"Free some space on the disk of its --data, but delete nothing inside that. The replica reopens by itself.",
			))
		}
		if short.Data > headroom.Ample {
			warnings = append(warnings, warn(health.Disk,
				fmt.Sprintf("Node %s %v.", name, short.Data),
				"Free some space on the disk of its --data, delete rows or tables, or add a node. It recovers by itself.",
			))
		}
		store = max(store, short.Store)
	}
	if store > headroom.Ample {
		warnings = append(warnings, warn(health.Disk,
			fmt.Sprintf("The segment store %v.", store),
			"Free some space on its disk, or delete rows or tables. It recovers by itself.",
		))
	}
	return warnings
}

// copyWarnings leaves a lone node alone: nobody expects it to have copies. Without a quorum, more nodes would not help.
func (s survey) copyWarnings(of Status, o outage) []Warning {
	if of.Copies >= of.CopiesWanted || len(of.Nodes) == 1 || o.cutOff || len(o.lost) > 0 {
		return nil
	}
	warning := Warning{
		Kind:    KindCopies,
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

func (s survey) balancerWarnings(of Status, o outage) []Warning {
	switch {
	case len(of.Nodes) == 1 || s.stale || o.cutOff:
		return nil
	case of.Balancer.Paused:
		return []Warning{warn(health.Balancer, "The load balancer is paused, so load is not evened out.", "Run 'spillway balancer resume'.")}
	case of.Balancer.Node == "" && slices.ContainsFunc(s.members(), s.canBalance):
		// That node is about to claim the role, so there is nothing to do.
		return nil
	case of.Balancer.Node == "":
		return []Warning{warn(health.Balancer, "No load balancer is running, so load is not evened out.", "Run a node that has balancer in its --roles.")}
	case s.scoresErr != nil:
		return []Warning{warn(health.Balancer,
			fmt.Sprintf("The load balancer on %s does not answer: %s.", of.Balancer.Node, status.Convert(s.scoresErr).Message()),
			"If this lasts, restart that node, and another with the balancer role takes over.",
		)}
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
