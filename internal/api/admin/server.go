package admin

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Register serves the operator on clients, and other nodes' questions on peers.
func (a *Admin) Register(clients, peers grpc.ServiceRegistrar) {
	wire.RegisterAdminServer(clients, server{admin: a})
	wire.RegisterUpgradesServer(clients, upgrades{admin: a})
	wire.RegisterOwnerServer(peers, owner{admin: a})
	wire.RegisterHealthServer(peers, examinee{admin: a})
}

// server implements the Admin service.
type server struct {
	wire.UnimplementedAdminServer
	admin *Admin
}

func (s server) FindTable(ctx context.Context, request *wire.TableRequest) (*wire.FindTableResponse, error) {
	state, _ := s.admin.look(ctx)
	table, err := findTable(state, request.GetTable())
	if err != nil {
		return nil, err
	}
	return &wire.FindTableResponse{Name: table.Name}, nil
}

func (s server) Status(ctx context.Context, _ *wire.StatusRequest) (*wire.Report, error) {
	status := s.admin.Status(ctx)
	return encode(status, status.Stale)
}

func (s server) Partitions(ctx context.Context, request *wire.TableRequest) (*wire.Report, error) {
	state, stale := s.admin.look(ctx)
	table, err := findTable(state, request.GetTable())
	if err != nil {
		return nil, err
	}
	return encode(Partitions(state, table.Range()), stale)
}

func (s server) Tasks(request *wire.TasksRequest, stream reportSender) error {
	state, stale := s.admin.look(stream.Context())
	if err := send(stream, Tasks(state, int(request.GetRecent()), time.Now()), stale); err != nil || !request.GetFollow() {
		return err
	}
	return s.admin.followTasks(stream.Context(), state.LastEvent, func(tasks []Task) error { return send(stream, tasks, false) })
}

func (s server) Explain(request *wire.ExplainRequest, stream reportSender) error {
	table, err := s.admin.table(stream.Context(), request.GetTable())
	if err != nil {
		return err
	}
	rows := table.Range()
	if request.Row != nil {
		rows = partition.Row(table.ID, string(request.GetRow()))
	}
	return s.admin.Explain(stream.Context(), rows, func(explained Explanation) error { return send(stream, explained, false) })
}

func (s server) Check(_ *wire.CheckRequest, stream reportSender) error {
	checkup, err := s.admin.check(stream.Context(), progressTo(stream))
	if err != nil {
		return err
	}
	return send(stream, checkup, false)
}

func (s server) FlushTable(ctx context.Context, request *wire.TableRequest) (*wire.Report, error) {
	table, err := s.admin.table(ctx, request.GetTable())
	if err == nil {
		err = s.admin.Router.Flush(ctx, table)
	}
	if err != nil {
		return nil, err
	}
	return encode(stored(s.admin.Index.State(), table), false)
}

func (s server) Compact(request *wire.TableRequest, stream reportSender) error {
	table, err := s.admin.table(stream.Context(), request.GetTable())
	if err == nil {
		err = s.admin.compact(stream.Context(), table, progressTo(stream))
	}
	if err != nil {
		return err
	}
	return send(stream, stored(s.admin.Index.State(), table), false)
}

func (s server) Split(ctx context.Context, request *wire.PartitionRequest) (*wire.Report, error) {
	return s.reshape(ctx, request, func(table *metadata.Table, row string) (partition.Range, error) {
		return s.admin.split(ctx, table, row)
	})
}

func (s server) Move(ctx context.Context, request *wire.PartitionRequest) (*wire.Report, error) {
	return s.reshape(ctx, request, func(table *metadata.Table, row string) (partition.Range, error) {
		return partition.Row(table.ID, row), s.admin.move(ctx, table, row, request.GetNode())
	})
}

func (s server) Join(ctx context.Context, request *wire.PartitionRequest) (*wire.Report, error) {
	return s.reshape(ctx, request, func(table *metadata.Table, row string) (partition.Range, error) {
		return partition.Row(table.ID, row), s.admin.Router.Join(ctx, table, row)
	})
}

// reshape carries out change, and reports the partitions that then hold the rows which it returns.
func (s server) reshape(ctx context.Context, request *wire.PartitionRequest, change func(*metadata.Table, string) (partition.Range, error)) (*wire.Report, error) {
	table, err := s.admin.table(ctx, request.GetTable())
	if err != nil {
		return nil, err
	}
	rows, err := change(table, string(request.GetRow()))
	if err != nil {
		return nil, err
	}
	return encode(Partitions(s.admin.Index.State(), rows), false)
}

func (s server) SetStanding(request *wire.SetStandingRequest, stream reportSender) error {
	node, err := s.admin.setStanding(stream.Context(), request.GetNode(), metadata.Standing(request.GetStanding()))
	if err == nil && request.GetWait() && node.Standing != metadata.Active {
		err = s.admin.awaitDeparture(stream.Context(), node.ID, progressTo(stream))
	}
	if err != nil {
		return err
	}
	return send(stream, remains(s.admin.Index.State(), node), false)
}

func (s server) PauseBalancer(ctx context.Context, request *wire.PauseBalancerRequest) (*wire.Report, error) {
	balancer, err := s.admin.pauseBalancer(ctx, request.GetPaused())
	if err != nil {
		return nil, err
	}
	return encode(balancer, false)
}
