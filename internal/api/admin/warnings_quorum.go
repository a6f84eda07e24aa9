package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/spillway-db/spillway/metadata"
)

// outage is what a node can tell of lost majorities.
type outage struct {
	// lost are the raft groups without a quorum, and absent their voters that are down.
	lost   []metadata.ServiceID
	absent []*metadata.Node
	// cutOff says that what this node sees could as well be its own isolation.
	cutOff bool
}

func (s survey) outage() (o outage) {
	var absent []metadata.NodeID
	for id, group := range s.groups() {
		if s.countSound(group) <= len(group.Voters)/2 {
			o.lost, absent = append(o.lost, id), append(absent, group.Voters...)
		}
	}
	members, down := s.members(), 0
	for _, node := range members {
		if s.liveness.DownFor(node.ID) == 0 {
			continue
		}
		if down++; slices.Contains(absent, node.ID) {
			o.absent = append(o.absent, node)
		}
	}
	alone := down > 1 && down == len(members)-1
	o.cutOff = down > 0 && (s.stale || alone || slices.Contains(o.lost, metadata.IndexGroup))
	return o
}

func (s survey) quorumWarnings(o outage) (warnings []Warning) {
	if s.stale || s.blind() {
		warnings = append(warnings, s.indexWarning(o))
	}
	if o.cutOff {
		warnings = append(warnings, s.cutOffWarning())
	}
	if len(o.lost) == 0 {
		return warnings
	}
	var lost []string
	for _, id := range o.lost {
		lost = append(lost, groupName(s.state, id))
	}
	problem := fmt.Sprintf("There is no quorum for %s, so requests that depend on %s fail.", inWords(lost), english.PluralWord(len(lost), "it", "them"))
	if o.cutOff {
		problem = strings.Replace(problem, ", so", ", as far as this node can see, so", 1)
	}
	return append(warnings, Warning{Kind: KindQuorum, Nodes: namesOf(o.absent), Problem: problem, Remedy: s.quorumRemedy(o)})
}

func (s survey) indexWarning(o outage) Warning {
	warning := Warning{
		Kind:    KindQuorum,
		Problem: "The metadata index does not answer, so this is one node's copy and may be out of date.",
		Remedy:  fmt.Sprintf("Make sure that a majority of its voters (%s) are running and can reach this node.", inWords(s.names(s.index().Voters))),
	}
	if s.blind() {
		warning.Problem = "The metadata index has not answered since this node started, so the tables and their copies are unknown."
	}
	if !slices.Contains(o.lost, metadata.IndexGroup) {
		warning.Remedy = "Enough of its voters seem to be up, and an election takes seconds. If this lasts, read their logs. " + warning.Remedy
	}
	return warning
}

func (s survey) cutOffWarning() Warning {
	unreached := slices.DeleteFunc(s.members(), func(node *metadata.Node) bool { return s.liveness.DownFor(node.ID) == 0 })
	return Warning{
		Kind: KindQuorum, Nodes: namesOf(unreached),
		Problem: fmt.Sprintf("This node, %s, cannot reach %s. It may itself be the one that is cut off.", s.name(s.self), inWords(namesOf(unreached))),
		Remedy: fmt.Sprintf("Ask from the other side, as with 'spillway status --addr %s'. If all is in order there but for this node, "+
			"mend this node's network and change nothing else.", cmp.Or(unreached[0].Listen, "HOST:PORT")),
	}
}

func (s survey) quorumRemedy(o outage) string {
	lastResort := fmt.Sprintf("stop the other nodes and run '%s', with a --from for each data directory that is left.", s.known.RecoverCommand)
	if len(o.absent) == 0 {
		return "Too many of its copies are damaged for it to rebuild them. To go on, " + lastResort
	}
	var voters []string
	for _, node := range o.absent {
		voters = append(voters, fmt.Sprintf("%s (--peer %s)", node.Name, node.Peer))
	}
	start := fmt.Sprintf("Start %s. Voters need their own data directories. Do not wipe them.", english.WordSeries(voters, "and"))
	if !slices.ContainsFunc(o.absent, func(node *metadata.Node) bool { return !s.removable(node, o) }) {
		// Their journals own nothing, and their own warnings say how to do without them.
		return start
	}
	return fmt.Sprintf("%s Only if %s gone for good, %s", start, english.PluralWord(len(voters), "that node is", "those nodes are"), lastResort)
}

// removable reports whether 'spillway remove' would succeed, and is safe to suggest.
func (s survey) removable(node *metadata.Node, o outage) bool {
	holdsData := func(id metadata.ServiceID) bool { return s.state.Holdings(id).Partitions > 0 }
	if o.cutOff || s.blind() || slices.ContainsFunc(o.lost, holdsData) {
		return false
	}
	_, err := mayRemove(s.state, node, s.liveness)
	return err == nil
}

func (s survey) downWarning(node *metadata.Node, o outage) Warning {
	downFor := roughly(s.liveness.DownFor(node.ID))
	warning := Warning{
		Kind: KindNode, Nodes: []string{node.Name},
		Problem: fmt.Sprintf("Node %s has been down for %v.", node.Name, downFor), Remedy: "Start it again, on its own data directory.",
	}
	switch {
	case o.cutOff:
		warning.Problem = fmt.Sprintf("Node %s has been down, or out of this node's reach, for %v.", node.Name, downFor)
		warning.Remedy = fmt.Sprintf("Start it if it has stopped, and otherwise mend the network to %s.", node.Peer)
	case s.removable(node, o):
		warning.Remedy = fmt.Sprintf("Start it again, or if it is gone for good run 'spillway remove %s'.", node.Name)
	}
	return warning
}

func namesOf(nodes []*metadata.Node) (names []string) {
	for _, node := range nodes {
		names = append(names, node.Name)
	}
	return names
}
