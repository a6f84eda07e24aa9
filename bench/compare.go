package main

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

type server struct {
	name  string
	start starter
}

var (
	// Those that are compared take their turns one after the other, to leave the machine less time to drift.
	servers = []server{
		{"emulator", startPeer("serve-emulator", true)},
		{"limit", startPeer("serve-limit", false)},
		{"spillway", startSpillway(1)},
		{"etcd", startEtcd(1)},
		{"spillway-3", startSpillway(3)},
		{"etcd-3", startEtcd(3)},
	}
	// ratios pairs a server with the one that it is measured against.
	ratios        = [][2]string{{"emulator", "limit"}, {"spillway", "limit"}, {"limit", "etcd"}, {"spillway", "etcd"}, {"spillway-3", "etcd-3"}}
	mainWorkloads = []string{"load", "write", "read", "scan"}
	columns       = []string{"Bulk load", "Single-row write", "Point read", "Scan"}
)

// series holds, for each column of a table, one figure from each round.
type series [][]float64

func (s *series) add(figures ...float64) {
	if *s == nil {
		*s = make(series, len(figures))
	}
	for i, figure := range figures {
		(*s)[i] = append((*s)[i], figure)
	}
}

// print writes a table row of medians, with each range after it.
func (s series) print(label, format string) {
	fmt.Print("| ", label)
	for _, figures := range s {
		sorted := slices.Sorted(slices.Values(figures))
		fmt.Printf(" | "+format, sorted[len(sorted)/2])
		if len(sorted) > 1 {
			fmt.Printf(" ("+format+"–"+format+")", sorted[0], sorted[len(sorted)-1])
		}
	}
	fmt.Println(" |")
}

func printHeading(columns ...string) {
	fmt.Println()
	for _, column := range columns {
		fmt.Print("| ", column, " ")
	}
	fmt.Println("|")
	for range columns {
		fmt.Print("| --- ")
	}
	fmt.Println("|")
}

// compare runs the main workload on each server in turn. A ratio is taken within each round, so that a
// drift in the machine's speed cancels.
func (b *bench) compare(ctx context.Context) error {
	rates, client, server := table{}, table{}, table{}
	for round := range b.rounds {
		for _, one := range servers {
			if len(b.only) > 0 && !slices.Contains(b.only, one.name) {
				continue
			}
			err := b.turn(ctx, one.start, func(s *setup, runner *ycsb.Runner) error {
				costs := make([]cost, len(mainWorkloads))
				for i, name := range mainWorkloads {
					var err error
					if costs[i], err = s.measure(ctx, runner, name); err != nil {
						return err
					}
				}
				fmt.Fprintf(os.Stderr, "round %d, %s: %.0f\n", round+1, one.name, costs)
				rates.add(one.name, costs, func(c cost) float64 { return c.rate })
				client.add(one.name, costs, func(c cost) float64 { return c.client })
				server.add(one.name, costs, func(c cost) float64 { return c.servers })
				return nil
			})
			if err != nil {
				return fmt.Errorf("%s: %w", one.name, err)
			}
		}
	}
	rates.print("Rows a second")
	printRatios(rates)
	client.print("Client's CPU, µs a row")
	server.print("Servers' CPU, µs a row")
	return nil
}

// table holds a series for each server.
type table map[string]series

func (t table) add(server string, costs []cost, figure func(cost) float64) {
	figures := make([]float64, len(costs))
	for i, one := range costs {
		figures[i] = figure(one)
	}
	all := t[server]
	all.add(figures...)
	t[server] = all
}

func (t table) print(title string) {
	printHeading(append([]string{title}, columns...)...)
	for _, one := range servers {
		if t[one.name] != nil {
			t[one.name].print(one.name, "%.0f")
		}
	}
}

func printRatios(rates table) {
	printHeading(append([]string{"Ratio"}, columns...)...)
	for _, pair := range ratios {
		over, under := rates[pair[0]], rates[pair[1]]
		if over == nil || under == nil {
			continue
		}
		ratio := make(series, len(over))
		for column := range over {
			for round, rate := range over[column] {
				ratio[column] = append(ratio[column], rate/under[column][round])
			}
		}
		ratio.print(pair[0]+" / "+pair[1], "%.2f")
	}
}
