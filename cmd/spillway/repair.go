package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

// repairer is the flags of the repair command.
type repairer struct{ yes, dryRun, keepOlder bool }

func repairCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair TABLE",
		Short: "Give up the rows that damaged segments have made unreadable",
		Long: `Read every segment of a table, name the rows that damage has made unreadable, and ask whether to
give them up. Then rewrite everything else, so that the table no longer needs those segments.

If you have a good copy of a damaged file, put that back instead, which loses nothing.

The damaged cells may have overwritten or deleted older ones, so those go too, unless you give
--keep-older. Whatever was written to the rows after the damaged segment is kept. Backups are
never changed. If it is interrupted, run it again.`,
		Example: `  spillway repair events --dry-run
  spillway repair events
  spillway repair events --yes --json`,
		Args: exactArgs("TABLE"),
	}
	var flags repairer
	cmd.Flags().BoolVar(&flags.yes, "yes", false, "do not ask; this cannot be undone")
	cmd.Flags().BoolVar(&flags.dryRun, "dry-run", false, "only name the rows")
	cmd.Flags().BoolVar(&flags.keepOlder, "keep-older", false, "let older values of those rows show again, even ones that had been deleted")
	return withRemote(cmd, func(cmd *cobra.Command, r *remote, args []string) error { return flags.run(cmd, r, args[0]) })
}

func (f repairer) run(cmd *cobra.Command, r *remote, table string) error {
	bar := progress.Start(cmd.ErrOrStderr(), "Checking", 0, progress.Bytes)
	plan, err := r.FindDamage(cmd.Context(), table, bar.Set)
	bar.Close()
	if err != nil {
		return err
	}
	plan.KeepOlder = f.keepOlder
	costly := slices.ContainsFunc(plan.Damage, func(rows damage.Rows) bool { return rows.Fate == damage.Lost })
	proceed := len(plan.Segments) > 0 && !f.dryRun
	if proceed && costly && !f.yes && r.json {
		return cmp.Or(show(r, plan, printRepair), errUnconfirmed)
	}
	if !proceed || !r.json {
		if err := show(r, plan, printRepair); err != nil || !proceed {
			return err
		}
	}
	if costly && !f.yes {
		if err := askToGiveUp(cmd); err != nil {
			return err
		}
	}
	bar = progress.Start(cmd.ErrOrStderr(), "Repairing", 0, "partitions")
	done, err := r.Repair(cmd.Context(), plan, bar.Set)
	bar.Close()
	if err != nil {
		return err
	}
	return show(r, done, func(out *printer, done admin.Repair) { out.printf("Repaired %s.\n", path.Base(done.Table)) })
}

var errUnconfirmed = errors.New("nothing was changed; to give up those rows, answer yes or add --yes")

func askToGiveUp(cmd *cobra.Command) error {
	if _, err := fmt.Fprint(cmd.ErrOrStderr(), "Give up these rows for good? [y/N] "); err != nil {
		return err
	}
	// The read cannot be interrupted, so an interruption leaves it behind.
	answered := make(chan error, 1)
	go func() {
		answer, err := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
			err = nil
		} else if err == nil || errors.Is(err, io.EOF) {
			err = errUnconfirmed
		}
		answered <- err
	}()
	select {
	case err := <-answered:
		return err
	case <-cmd.Context().Done():
		return cmd.Context().Err()
	}
}

func printRepair(out *printer, plan admin.Repair) {
	table := path.Base(plan.Table)
	if len(plan.Segments) == 0 {
		out.printf("No segment of %s is damaged.\n", table)
		return
	}
	out.printf("%s has %s.\n", table, english.Plural(len(plan.Segments), "damaged segment", ""))
	lost, older := false, 0
	rows := [][]string{{"SEGMENT", "UNREADABLE", "ROWS", "REPAIR"}}
	for _, one := range plan.Damage {
		count, fate := "unknown", "recovers them"
		if one.Count > 0 {
			count = fmt.Sprint("up to ", one.Count)
		}
		if one.Fate == damage.Lost {
			lost, older, fate = true, older+one.Older, "gives them up"
		}
		rows = append(rows, []string{fmt.Sprint(one.Segment), one.Span(), count, fate})
	}
	if len(plan.Damage) > 0 {
		out.table(rows)
	}
	switch shadowed := english.Plural(older, "row", ""); {
	case !lost:
		out.printf("A repair rewrites the rest, and loses nothing.\n")
	case older == 0:
		out.printf("No older layer has values for those rows. Writes that are newer than the damage are kept.\n")
	case plan.KeepOlder:
		out.printf("Older values of %s there will show again, though they may since have been overwritten or deleted. Newer writes are kept.\n", shadowed)
	default:
		out.printf("Older values of %s there are given up too, since the damaged cells may have overwritten or deleted them. Newer writes are kept.\n", shadowed)
	}
	for _, other := range plan.OtherTables {
		out.printf("Table %s has unreadable rows in the same segments, and needs a repair of its own.\n", path.Base(other))
	}
	for _, backup := range plan.Backups {
		out.printf("Backup %s shares the damage and is not changed. A table restored from it needs a repair of its own.\n", path.Base(backup))
	}
}
