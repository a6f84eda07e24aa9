package main

import (
	"cmp"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

func tasksCommand() *cobra.Command {
	var recent uint32
	var follow bool
	cmd := withRemote(&cobra.Command{
		Use:   "tasks",
		Short: "Show running and recent tasks, and why each was chosen",
		Long: `Show the builds, merges, splits, joins and moves that ended most recently, and then those that
are running. Each comes with the reason for which it was chosen, the bytes that it wrote, how
long it took, and for a move how long its fence held requests back.

The federation remembers the last 1,024. With --follow, --json prints one task a line.`,
		Example: `  spillway tasks
  spillway tasks --follow
  spillway tasks --recent 1000 --json | jq '.[] | select(.action == "move")'`,
		Args: exactArgs(),
	}, func(cmd *cobra.Command, r *remote, _ []string) error {
		err := r.Tasks(cmd.Context(), recent, follow, func(tasks []admin.Task, stale bool) error {
			if !follow {
				return cmp.Or(noteStale(cmd, stale), show(r, tasks, printTasks))
			}
			err := noteStale(cmd, stale)
			for _, task := range tasks {
				err = cmp.Or(err, show(r, task, printTask))
			}
			return err
		})
		if follow && cmd.Context().Err() != nil {
			return nil //nolint:nilerr // An interruption is how following ends.
		}
		return err
	})
	cmd.Flags().Uint32VarP(&recent, "recent", "n", 20, "show the last `N` tasks to have ended")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on to show tasks as they end")
	return cmd
}

func printTasks(out *printer, tasks []admin.Task) {
	if len(tasks) == 0 {
		out.printf("No tasks. The first comes when a journal overflows.\n")
	}
	for _, task := range tasks {
		printTask(out, task)
	}
}

// printTask prints what happened on one line, and why beneath it.
func printTask(out *printer, task admin.Task) {
	const indent = "          "
	subject := "on " + task.Node
	if task.Target != "" {
		subject = "from " + task.Node + " to " + task.Target
	}
	if task.Table != "" {
		subject = fmt.Sprintf("of %s %v %s", path.Base(task.Table), task.Span, subject)
	}
	out.printf("%s  %s %s: %s\n%s%s\n", task.Started.Local().Format(time.TimeOnly), admin.ActionText(task.Action), subject, outcome(task), indent, task.Reason)
	if task.Failure != "" {
		out.printf("%s! %s\n", indent, task.Failure)
	}
}

func outcome(task admin.Task) string {
	switch task.State {
	case admin.Running:
		return "running for " + seconds(task.Seconds)
	case admin.Aborted:
		return "aborted after " + seconds(task.Seconds)
	}
	figures := []string{"took " + seconds(task.Seconds)}
	if task.Bytes > 0 {
		figures = append(figures, "wrote "+progress.Size(task.Bytes))
	}
	if task.FenceSeconds > 0 {
		figures = append(figures, "fenced for "+seconds(task.FenceSeconds))
	}
	return strings.Join(figures, ", ")
}

// seconds prints a duration to about three figures.
func seconds(count float64) string {
	duration, step := time.Duration(count*float64(time.Second)), 100*time.Microsecond
	for duration >= 1000*step {
		step *= 10
	}
	return duration.Round(step).String()
}
