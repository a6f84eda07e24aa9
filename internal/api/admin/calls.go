package admin

import (
	"context"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

// Status describes the federation.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return withLevel(decode[Status](c.rpc.Status(ctx, &wire.StatusRequest{})))
}

// Partitions lists a table's partitions. They are stale if they come from the node's own copy of the index.
func (c *Client) Partitions(ctx context.Context, table string) (partitions []Partition, stale bool, err error) {
	report, err := c.rpc.Partitions(ctx, &wire.TableRequest{Table: table})
	partitions, err = decode[[]Partition](report, err)
	return partitions, report.GetStale(), err
}

// Tasks calls take with up to recent tasks that have ended, and those that are running. With follow it
// goes on to call take as tasks end, until ctx does.
func (c *Client) Tasks(ctx context.Context, recent uint32, follow bool, take func(tasks []Task, stale bool) error) error {
	stream, err := c.rpc.Tasks(ctx, &wire.TasksRequest{Recent: recent, Follow: follow})
	if err != nil {
		return err
	}
	return receive(stream, func(report *wire.Report) error {
		tasks, err := decode[[]Task](report, nil)
		if err != nil {
			return err
		}
		return take(tasks, report.GetStale())
	})
}

// Explain calls take with the partition that holds row, or with each of the table's if row is nil.
func (c *Client) Explain(ctx context.Context, table string, row []byte, take func(Explanation) error) error {
	stream, err := c.rpc.Explain(ctx, &wire.ExplainRequest{Table: table, Row: row})
	if err != nil {
		return err
	}
	return receive(stream, func(report *wire.Report) error {
		explained, err := decode[Explanation](report, nil)
		if err != nil {
			return err
		}
		return take(explained)
	})
}

// Check audits the federation. Its progress is in bytes of segments.
func (c *Client) Check(ctx context.Context, progress func(done, total int64)) (Checkup, error) {
	stream, err := c.rpc.Check(ctx, &wire.CheckRequest{})
	return await[Checkup](stream, err, progress)
}

// Flush returns once every earlier write to table is in segments.
func (c *Client) Flush(ctx context.Context, table string) (Stored, error) {
	return decode[Stored](c.rpc.FlushTable(ctx, &wire.TableRequest{Table: table}))
}

// Compact flushes table and merges each partition fully. Its progress is in partitions.
func (c *Client) Compact(ctx context.Context, table string, progress func(done, total int64)) (Stored, error) {
	stream, err := c.rpc.Compact(ctx, &wire.TableRequest{Table: table})
	return await[Stored](stream, err, progress)
}

// Split makes row the start of a partition. Like Move and Join, it returns the partitions that result.
func (c *Client) Split(ctx context.Context, table, row string) ([]Partition, error) {
	return decode[[]Partition](c.rpc.Split(ctx, &wire.PartitionRequest{Table: table, Row: []byte(row)}))
}

// Move sends the partition that holds row to a node.
func (c *Client) Move(ctx context.Context, table, row, node string) ([]Partition, error) {
	return decode[[]Partition](c.rpc.Move(ctx, &wire.PartitionRequest{Table: table, Row: []byte(row), Node: node}))
}

// Join joins the partition that holds row with its right sibling.
func (c *Client) Join(ctx context.Context, table, row string) ([]Partition, error) {
	return decode[[]Partition](c.rpc.Join(ctx, &wire.PartitionRequest{Table: table, Row: []byte(row)}))
}

// SetStanding drains a node, removes it or puts it back in service. With wait, the first two return
// once the node holds nothing, and count their progress in partitions and replicas.
func (c *Client) SetStanding(ctx context.Context, node string, standing metadata.Standing, wait bool, progress func(done, total int64)) (Departure, error) {
	stream, err := c.rpc.SetStanding(ctx, &wire.SetStandingRequest{Node: node, Standing: string(standing), Wait: wait})
	return await[Departure](stream, err, progress)
}

// PauseBalancer stops or resumes the moves that even out load.
func (c *Client) PauseBalancer(ctx context.Context, paused bool) (Balancer, error) {
	return decode[Balancer](c.rpc.PauseBalancer(ctx, &wire.PauseBalancerRequest{Paused: paused}))
}
