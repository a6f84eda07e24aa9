// Package report presents the results of simulations.
package report

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spillway-db/spillway/sim/internal/scenario"
	"github.com/spillway-db/spillway/sim/internal/world"
)

func label(r *world.Result) string { return strings.TrimSpace(r.Policy + " " + r.Setting) }

// figure prints a ratio, or a dash if there was nothing to divide by.
func figure(ratio float64) string {
	if ratio == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f", ratio)
}

// summary returns a heading, and then a row of the main figures for each run.
func summary(runs []*world.Result) [][]string {
	table := [][]string{{"policy", "write amp", "read depth", "space amp", "imbalance", "moves", "late moves", "stalled", "partitions"}}
	for _, r := range runs {
		table = append(table, []string{
			label(r), figure(r.WriteAmplification), figure(r.MeanReadDepth), figure(r.SpaceAmplification), figure(r.LoadImbalance),
			fmt.Sprint(r.Moves), fmt.Sprint(r.LateMoves), fmt.Sprintf("%.1fs", r.StallSeconds), fmt.Sprint(r.Partitions),
		})
	}
	return table
}

// breakdown returns a heading, and then each run's write amplification by cause.
func breakdown(runs []*world.Result) [][]string {
	table := [][]string{{"bytes written per client byte", "log", "carried", "builds", "merges", "splits", "joins", "moves"}}
	for _, r := range runs {
		w, row := &r.Written, []string{label(r)}
		for _, bytes := range []float64{w.Log, w.Snapshots + w.Carried, w.Builds, w.Merges, w.Splits, w.Joins, w.Moves} {
			row = append(row, fmt.Sprintf("%.2f", bytes/max(1, r.ClientBytes)))
		}
		table = append(table, row)
	}
	return table
}

// verdicts compares Spillway with the baseline that wrote less, under each setting where all three ran.
func verdicts(runs []*world.Result) []string {
	var lines []string
	for _, ours := range runs {
		find := func(policy string) *world.Result {
			if at := slices.IndexFunc(runs, func(r *world.Result) bool { return r.Policy == policy && r.Setting == ours.Setting }); at >= 0 {
				return runs[at]
			}
			return nil
		}
		best, hbase, rewriting := find("bigdata"), find("hbase"), find("spillway-rewrite")
		if ours.Policy != "spillway" || best == nil || hbase == nil || rewriting == nil || ours.WriteAmplification == 0 {
			continue
		}
		if hbase.WriteAmplification < best.WriteAmplification {
			best = hbase
		}
		line := fmt.Sprintf("%s writes %.2f of what %s does (%.2f from its policy, %.2f from not rewriting)", label(ours),
			ours.WriteAmplification/best.WriteAmplification, best.Policy,
			rewriting.WriteAmplification/best.WriteAmplification, ours.WriteAmplification/rewriting.WriteAmplification)
		if best.MeanReadDepth > 0 {
			line += fmt.Sprintf(", at %.2f of its read depth", ours.MeanReadDepth/best.MeanReadDepth)
		}
		lines = append(lines, line+".")
	}
	return lines
}

func title(r *world.Result) string {
	return fmt.Sprintf("%s, %s, seed %d", r.Scenario, clock(r.Seconds), r.Seed)
}

// clock writes seconds as 1h or 7m30s.
func clock(seconds float64) string {
	text := scenario.Time(seconds).Duration().String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// printable keeps a file's control characters from the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

// WriteTable writes the runs side by side.
func WriteTable(out io.Writer, about string, runs []*world.Result) error {
	text := strings.TrimSpace(printable(title(runs[0]))+"\n"+printable(about)) + "\n"
	for _, table := range [][][]string{summary(runs), breakdown(runs)} {
		text += "\n"
		for _, row := range table {
			text += strings.Join(row, "\t") + "\n"
		}
	}
	if lines := verdicts(runs); len(lines) > 0 {
		text += "\n" + strings.Join(lines, "\n") + "\n"
	}
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(columns, text); err != nil {
		return err
	}
	return columns.Flush()
}
