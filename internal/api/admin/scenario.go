package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/metadata"
)

// Scenario describes the federation's layout and present load as a scenario file for the simulator.
func (c *Client) Scenario(ctx context.Context) ([]byte, error) {
	status, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	if len(status.TableNames) == 0 {
		return nil, errors.New("the federation has no tables, so there is nothing to simulate")
	}
	tables := make([][]Explanation, len(status.TableNames))
	for i, name := range status.TableNames {
		if err := c.Explain(ctx, name, nil, func(p Explanation) error {
			tables[i] = append(tables[i], p)
			return nil
		}); err != nil {
			return nil, err
		}
	}
	return []byte(describeScenario(status, tables)), nil
}

func describeScenario(status Status, tables [][]Explanation) string {
	var nodes []string
	for _, node := range status.Nodes {
		if node.State == Up && slices.Contains(node.Roles, metadata.RoleData) {
			nodes = append(nodes, node.Name)
		}
	}
	var body strings.Builder
	for i, table := range tables {
		var ascending float64
		fmt.Fprintf(&body, "  - name: %q\n    layout:\n", status.TableNames[i])
		for j, p := range table {
			if !slices.Contains(nodes, p.Node) {
				nodes = append(nodes, p.Node)
			}
			if j == len(table)-1 && p.Ascending > 0.5 && p.Writes >= 0.01 {
				ascending, p.Writes = p.Writes, 0
			}
			fmt.Fprintf(&body, "      - {size: %dB, node: %d, reads: %.2f/s, writes: %.2f/s}\n", p.Bytes, slices.Index(nodes, p.Node)+1, p.Reads, p.Writes)
		}
		if ascending > 0 {
			fmt.Fprintf(&body, "    load:\n      - {op: write, keys: ascending, rate: %.2f/s}\n", ascending)
		}
	}
	size, compression := typicalRow(slices.Concat(tables...))
	return fmt.Sprintf(`about: A live federation, with its load held steady and every write taken to be of a new row.
nodes: %d # %q
journal_size: %dB
partition_size: %dB
row: {size: %.0fB, compression: %.0f%%}
tables:
%s`, len(nodes), nodes, status.Settings.JournalSize, status.Settings.PartitionSize, size, 100*compression, &body)
}

// typicalRow returns the mean size of a written row, and how much of that it takes up in a segment.
func typicalRow(partitions []Explanation) (size, compression float64) {
	var storedBytes, storedRows, writeBytes, writes float64
	for _, p := range partitions {
		writeBytes, writes = writeBytes+p.WriteBytes, writes+p.Writes
		for _, layer := range p.Layers {
			storedBytes, storedRows = storedBytes+float64(layer.Bytes), storedRows+float64(max(0, layer.Rows-layer.Tombstones))
		}
	}
	// The least leaves room for the scenario's default key.
	const least, unknown = 32, 1024
	switch {
	case writes > 0 && storedRows > 0:
		return max(least, writeBytes/writes), min(1, max(0.01, storedBytes/storedRows/(writeBytes/writes)))
	case writes > 0:
		return max(least, writeBytes/writes), 1
	case storedRows > 0:
		return max(least, storedBytes/storedRows), 1
	}
	return unknown, 1
}
