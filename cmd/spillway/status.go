package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

func statusCommand() *cobra.Command {
	return withRemote(&cobra.Command{
		Use:   "status",
		Short: "Show the nodes, their load, the copies, and anything wrong",
		Long: `Show the nodes, their load, the raft groups, and anything wrong with what to do about it.

A node's score is its load over its fair share, or its bytes over the mean when the federation
is idle. "Copies" is the fewest live voters of any raft group. When the metadata index has no
quorum, the node answers from its own copy and says so.`,
		Example: `  spillway status
  spillway status --addr 10.0.0.2:8086 --json | jq .copies`,
		Args: exactArgs(),
	}, func(cmd *cobra.Command, r *remote, _ []string) error {
		status, err := r.Status(cmd.Context())
		if err != nil {
			return err
		}
		return show(r, status, printStatus)
	})
}

func printStatus(out *printer, status admin.Status) {
	nodes := [][]string{{"NODE", "STATE", "LISTEN", "ROLES", "PARTITIONS", "STORED", "READS/S", "WRITES/S", "SCORE", "DISK FREE", "VERSION"}}
	for _, node := range status.Nodes {
		if status.Unknown {
			nodes = append(nodes, append([]string{node.Name, string(node.State), cmp.Or(node.Listen, "-"), "-", "-", "-"}, append(loadCells(nil), node.Version)...))
			continue
		}
		nodes = append(nodes, append([]string{
			node.Name, string(node.State), node.Listen, (*rolesValue)(&node.Roles).String(), strconv.Itoa(node.Partitions), progress.Size(node.Bytes),
		}, append(loadCells(node.Load), node.Version)...))
	}
	out.table(nodes)

	groups := [][]string{{"RAFT GROUP", "LEADER", "LIVE", "VOTERS"}}
	for _, group := range status.Groups {
		voters := strings.Join(group.Voters, ", ")
		if len(group.Learners) > 0 {
			voters += " (catching up: " + strings.Join(group.Learners, ", ") + ")"
		}
		groups = append(groups, []string{group.Name, cmp.Or(group.Leader, "-"), strconv.Itoa(group.Live), voters})
	}
	out.printf("\n")
	out.table(groups)

	out.printf("\n")
	totals := [][]string{
		{"Copies", fmt.Sprintf("%d of %d", status.Copies, status.CopiesWanted)},
		{"Level", levelText(status)},
		{"Balancer", balancerText(status.Balancer)},
		{"Tables", fmt.Sprintf("%d, with segments in %s", status.Tables, status.SegmentStore)},
		{"Actions", status.ActionsText()},
	}
	if status.Unknown {
		totals = [][]string{{"Copies", "unknown"}, {"Tables", "unknown, with segments in " + status.SegmentStore}}
	}
	out.table(totals)
	if len(status.Warnings) > 0 {
		out.printf("\n%s:\n", english.Plural(len(status.Warnings), "warning", ""))
	}
	for _, warning := range status.Warnings {
		out.printf("%s", warningText(warning))
	}
}

func loadCells(load *admin.NodeLoad) []string {
	if load == nil {
		return []string{"-", "-", "-", "-"}
	}
	disk := "-"
	if load.DiskTotal > 0 {
		disk = progress.Size(load.DiskFree)
	}
	return []string{rate(load.Reads), rate(load.Writes), fmt.Sprintf("%.2f %s", load.Score, load.Utilization), disk}
}

func rate(perSecond float64) string { return humanize.Comma(int64(perSecond + 0.5)) }

func balancerText(balancer admin.Balancer) string {
	text := "none is running"
	if balancer.Node != "" {
		text = "on " + balancer.Node
	}
	if balancer.Paused {
		text += ", paused"
	}
	return text
}
