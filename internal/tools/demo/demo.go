// Package demo shows a federation at work: three real processes take rows from Google's Go client,
// reshape and spread their partitions unasked, and return every row.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"cloud.google.com/go/bigtable"
	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

const (
	nodeCount = 3
	namespace = "demo"
	tableID   = "users"

	// The sizes are a small fraction of the defaults, so that seconds show what would take hours.
	journalSize   = "2MiB"
	partitionSize = "4MiB"

	// runLimit ends a demo that hangs. It is generous, because machines get busy.
	runLimit  = 5 * time.Minute
	pollPause = 100 * time.Millisecond
)

// Config says how to run the demo.
type Config struct {
	// Binary is the path of the spillway command.
	Binary string
	// Keep leaves the federation running after the demo, until the context ends.
	Keep bool
	Out  io.Writer
}

type demo struct {
	screen     *screen
	federation *launch.Federation
	// Rows are written through the first node and read through the last, to show that any will do.
	first, last *admin.Client
	table       *bigtable.Table
	narrator    *narrator
}

// Run shows the demo, and then stops its processes and deletes its files.
func Run(ctx context.Context, config Config) (err error) {
	dir, err := os.MkdirTemp("", "spillway-demo-")
	if err != nil {
		return err
	}
	d := &demo{screen: newScreen(config.Out), federation: &launch.Federation{
		Binary: config.Binary, Dir: dir, Flags: []string{"--journal-size", journalSize, "--partition-size", partitionSize},
	}}
	defer func() {
		if err = errors.Join(err, d.close(), os.RemoveAll(dir)); err == nil {
			d.screen.say("\nStopped the nodes and deleted their files.")
			err = d.screen.err()
		}
	}()
	if err := d.show(ctx); err != nil {
		return d.withLogs(err)
	}
	if config.Keep {
		d.invite()
		<-ctx.Done()
	}
	return nil
}

func (d *demo) show(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, runLimit)
	defer cancel()
	d.screen.title("Spillway", "a self-balancing sorted store that speaks the Bigtable API")
	defer func() { d.narrator.stop() }()
	for _, step := range []func(context.Context) error{d.start, d.load, d.grow, d.spread, d.shrink, d.verify} {
		if err := errors.Join(step(ctx), d.screen.err()); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) start(ctx context.Context) (err error) {
	d.screen.step("Start three nodes",
		"Each is a real process. Journals overflow at "+journalSize+" and partitions split at "+partitionSize+", far below the defaults, so that there is much to see.")
	for range nodeCount {
		node, err := d.federation.Add(ctx)
		if err != nil {
			return err
		}
		d.screen.say(fmt.Sprintf("  %s  %s  pid %d", node.Name, node.Listen, node.PID()))
	}
	if d.first, err = admin.Dial(ctx, d.federation.Nodes[0].Listen); err != nil {
		return err
	}
	if d.last, err = admin.Dial(ctx, d.federation.Nodes[nodeCount-1].Listen); err != nil {
		return err
	}
	err = d.await(ctx, "Replicating", func() (bool, error) {
		status, err := d.first.Status(ctx)
		return status.Copies == nodeCount, err
	})
	if err != nil {
		return err
	}
	d.screen.done("Every journal and the metadata index have three copies.")
	data, tables, err := d.first.Bigtable(ctx, namespace, namespace)
	if err != nil {
		return err
	}
	d.table, d.narrator = data.Open(tableID), narrate(ctx, d.first, d.screen)
	return tables.CreateTableFromConf(ctx, &bigtable.TableConf{TableID: tableID, ColumnFamilies: map[string]bigtable.Family{family: {}}})
}

func (d *demo) load(ctx context.Context) error {
	rows := rowsWhere(func(row int) bool { return row%2 == 0 })
	d.screen.step(fmt.Sprintf("Load %s rows in ascending order, through Google's Go client", humanize.Comma(int64(len(rows)))),
		"The table starts as one partition. Each line is a decision that a node made by itself, with its reason.")
	if err := d.apply(ctx, "Loading", rows, setRow); err != nil {
		return err
	}
	return d.showPartitions(ctx)
}

func (d *demo) grow(ctx context.Context) error {
	rows := shuffled(rowsWhere(func(row int) bool { return row%2 == 1 }))
	d.screen.step(fmt.Sprintf("Insert %s rows between those, in random order", humanize.Comma(int64(len(rows)))),
		"Until now only the end of the table grew, so it split there. Now every partition grows, and splits in the middle.")
	if err := d.apply(ctx, "Inserting", rows, setRow); err != nil {
		return err
	}
	return d.showPartitions(ctx)
}

func (d *demo) spread(ctx context.Context) error {
	d.screen.step("Wait for the load balancer",
		"The node that had the end of the table got most of it. Partitions move without copying data, since all nodes see the segments.")
	err := d.await(ctx, "Waiting for moves", func() (bool, error) {
		status, err := d.first.Status(ctx)
		return isSpread(status.Nodes), err
	})
	if err != nil {
		return err
	}
	return d.showPartitions(ctx)
}

// isSpread reports whether every node holds at least half of its share of the bytes.
func isSpread(nodes []admin.Node) bool {
	var total int64
	for _, node := range nodes {
		total += node.Bytes
	}
	return !slices.ContainsFunc(nodes, func(node admin.Node) bool { return node.Bytes < total/nodeCount/2 })
}

func (d *demo) shrink(ctx context.Context) error {
	d.screen.step("Delete 99% of the rows, and flush",
		"Merges drop the dead rows. Then the small partitions move next to their siblings and join, with no further requests.")
	if err := d.apply(ctx, "Deleting", rowsWhere(func(row int) bool { return row%keepEvery != 0 }), deleteRow); err != nil {
		return err
	}
	if _, err := d.first.Flush(ctx, tableID); err != nil {
		return err
	}
	err := d.await(ctx, "Waiting for joins", func() (bool, error) {
		partitions, _, err := d.first.Partitions(ctx, tableID)
		return len(partitions) == 1, err
	})
	if err != nil {
		return err
	}
	return d.showPartitions(ctx)
}

func (d *demo) verify(ctx context.Context) error {
	d.screen.step("Verify, through another node", "")
	data, _, err := d.last.Bigtable(ctx, namespace, namespace)
	if err != nil {
		return err
	}
	if err := verifyRows(ctx, data.Open(tableID)); err != nil {
		return err
	}
	d.screen.done(fmt.Sprintf("All %d remaining rows are there, byte for byte, and no deleted row is.", allRows/keepEvery))
	checkup, err := d.last.Check(ctx, func(int64, int64) {})
	if err != nil {
		return err
	}
	if len(checkup.Problems) > 0 {
		return fmt.Errorf("the check found problems: %q", checkup.Problems)
	}
	d.screen.done("The metadata is consistent, and every segment matches its checksums.")
	status, err := d.last.Status(ctx)
	if err == nil {
		d.screen.done(fmt.Sprintf("In %s the nodes chose %s.", d.screen.elapsed().Round(time.Second), status.ActionsText()))
	}
	return err
}

// showPartitions lets the narrator catch up, and then draws the table.
func (d *demo) showPartitions(ctx context.Context) error {
	status, err := d.first.Status(ctx)
	if err != nil {
		return err
	}
	if err := d.narrator.catchUp(ctx, status.Actions); err != nil {
		return err
	}
	partitions, _, err := d.first.Partitions(ctx, tableID)
	if err != nil {
		return err
	}
	var bytes int64
	for _, p := range partitions {
		bytes += p.Bytes
	}
	d.screen.partitions(fmt.Sprintf("The table has %s in %s.", progress.Size(bytes), english.Plural(len(partitions), "partition", "")), status.Nodes, partitions)
	return nil
}

// await polls until reached says so.
func (d *demo) await(ctx context.Context, label string, reached func() (bool, error)) error {
	_, finish := d.screen.progress(label, 0, progress.Time)
	defer finish()
	for {
		done, err := reached()
		if err == nil && !done {
			err = notify.Wait(ctx, nil, pollPause)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", label, err)
		}
		if done {
			return nil
		}
	}
}

func (d *demo) invite() {
	node := d.federation.Nodes[0]
	d.screen.say(fmt.Sprintf(`
The federation is still running, with its files in %[1]s.
In another terminal:

  export SPILLWAY_ADDR=%[2]s
  %[3]s status
  %[3]s tasks --follow
  %[3]s explain %[4]s

Its console is at http://%[6]s.
Bigtable clients reach it with BIGTABLE_EMULATOR_HOST=%[2]s, project and instance %[5]q.
Press Ctrl-C to stop it and delete its files.`, d.federation.Dir, node.Listen, d.federation.Binary, tableID, namespace, node.HTTP))
}

// withLogs adds to err what the nodes last said, since their files are about to go.
func (d *demo) withLogs(err error) error {
	for _, node := range d.federation.Nodes {
		err = fmt.Errorf("%w\n\nThe log of %s ends:\n%s", err, node.Name, node.LogTail())
	}
	return err
}

func (d *demo) close() (err error) {
	for _, client := range []*admin.Client{d.first, d.last} {
		if client != nil {
			err = errors.Join(err, client.Close())
		}
	}
	return errors.Join(err, d.federation.Close())
}
