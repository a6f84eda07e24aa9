package bigtableapi

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"
)

const healthPollEvery = 250 * time.Millisecond

// healthServer is the grpc.health.v1.Health service. Every service on a node is as healthy as the node.
type healthServer struct {
	healthpb.UnimplementedHealthServer
	server  reflection.ServiceInfoProvider
	unready func() error
}

func (h *healthServer) statusOf(service string) healthpb.HealthCheckResponse_ServingStatus {
	switch _, registered := h.server.GetServiceInfo()[service]; {
	case service != "" && !registered:
		return healthpb.HealthCheckResponse_SERVICE_UNKNOWN
	case h.unready() != nil:
		return healthpb.HealthCheckResponse_NOT_SERVING
	default:
		return healthpb.HealthCheckResponse_SERVING
	}
}

func (h *healthServer) Check(_ context.Context, request *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	current := h.statusOf(request.GetService())
	if current == healthpb.HealthCheckResponse_SERVICE_UNKNOWN {
		return nil, status.Errorf(codes.NotFound, "service %.80q does not exist", request.GetService())
	}
	return &healthpb.HealthCheckResponse{Status: current}, nil
}

func (h *healthServer) Watch(request *healthpb.HealthCheckRequest, stream healthpb.Health_WatchServer) error {
	poll := time.NewTicker(healthPollEvery)
	defer poll.Stop()
	for sent := healthpb.HealthCheckResponse_UNKNOWN; ; {
		if current := h.statusOf(request.GetService()); current != sent {
			if err := stream.Send(&healthpb.HealthCheckResponse{Status: current}); err != nil {
				return err
			}
			sent = current
		}
		select {
		case <-poll.C:
		case <-stream.Context().Done():
			return status.FromContextError(stream.Context().Err()).Err()
		}
	}
}
