package balancerservice

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/loadbalancer"
	"github.com/spillway-db/spillway/metadata"
)

// Client reaches whichever balancer is active.
type Client struct{ Config }

func (c *Client) active() (wire.BalancerClient, error) {
	node := c.Index.State().Balancer
	if node == "" {
		return nil, status.Error(codes.Unavailable, "no node has the balancer role")
	}
	conn, err := c.Network.Conn(node)
	if err != nil {
		return nil, err
	}
	return wire.NewBalancerClient(conn), nil
}

// Advise sends a report and returns the answer.
func (c *Client) Advise(ctx context.Context, report loadbalancer.Report) (loadbalancer.Advice, error) {
	balancer, err := c.active()
	if err != nil {
		return loadbalancer.Advice{}, err
	}
	response, err := balancer.Advise(ctx, &wire.AdviseRequest{Report: codec.Marshal(report)})
	if err != nil {
		return loadbalancer.Advice{}, err
	}
	return codec.Unmarshal[loadbalancer.Advice](response.GetAdvice())
}

// Scores returns the balancer's view of each data service.
func (c *Client) Scores(ctx context.Context) ([]loadbalancer.Score, error) {
	balancer, err := c.active()
	if err != nil {
		return nil, err
	}
	response, err := balancer.Scores(ctx, &wire.ScoresRequest{})
	if err != nil {
		return nil, err
	}
	return codec.Unmarshal[[]loadbalancer.Score](response.GetScores())
}

// Place chooses the owners of a new table's partitions, by the index alone if no balancer answers.
func (c *Client) Place(ctx context.Context, partitions int) ([]metadata.ServiceID, error) {
	owners, err := c.askToPlace(ctx, partitions)
	if err != nil || len(owners) != partitions {
		c.Logger.Debug("placing a table without the load balancer", "error", err)
		state := c.Index.State()
		owners = loadbalancer.Place(state, c.usable(state), partitions)
	}
	if len(owners) != partitions {
		return nil, status.Error(codes.Unavailable, "no data service is up; start a node with the data role")
	}
	return owners, nil
}

func (c *Client) askToPlace(ctx context.Context, partitions int) ([]metadata.ServiceID, error) {
	balancer, err := c.active()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, placeLimit)
	defer cancel()
	response, err := balancer.Place(ctx, &wire.PlaceRequest{Partitions: uint32(partitions)})
	var owners []metadata.ServiceID
	for _, id := range response.GetServices() {
		owners = append(owners, metadata.ServiceID(id))
	}
	return owners, err
}
