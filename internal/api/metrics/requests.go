package metrics

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Requests counts and times the calls on the client port. gRPC refuses an unknown method before any
// interceptor runs, so a caller cannot make up a label.
type Requests struct {
	count   *prometheus.CounterVec
	seconds *prometheus.HistogramVec
	// methods holds a *method for each full name, which spares a call the hashing of its labels.
	methods sync.Map
}

// method is the series of one RPC. Each appears when it is first needed.
type method struct {
	service, name string
	seconds       prometheus.Observer
	byCode        [codes.Unauthenticated + 1]atomic.Pointer[prometheus.Counter]
}

// NewRequests returns counts of zero.
func NewRequests() *Requests {
	return &Requests{
		count: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "spillway_requests_total", Help: "Calls on the client port that have ended.",
		}, []string{"service", "method", "code"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "spillway_request_seconds", Help: "How long calls on the client port took.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 60},
		}, []string{"service", "method"}),
	}
}

// ServerOptions makes a server report its calls.
func (r *Requests) ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{grpc.ChainUnaryInterceptor(r.unary), grpc.ChainStreamInterceptor(r.stream)}
}

func (r *Requests) unary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	began := time.Now()
	response, err := handler(ctx, request)
	r.record(info.FullMethod, began, err)
	return response, err
}

func (r *Requests) stream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	began := time.Now()
	err := handler(server, stream)
	r.record(info.FullMethod, began, err)
	return err
}

func (r *Requests) record(fullName string, began time.Time, err error) {
	m, code := r.method(fullName), codeOf(err)
	m.seconds.Observe(time.Since(began).Seconds())
	counter := m.byCode[code].Load()
	if counter == nil {
		counter = new(r.count.WithLabelValues(m.service, m.name, code.String()))
		m.byCode[code].Store(counter)
	}
	(*counter).Inc()
}

func (r *Requests) method(fullName string) *method {
	known, found := r.methods.Load(fullName)
	if !found {
		service, name, _ := strings.Cut(fullName[strings.LastIndexByte(fullName, '.')+1:], "/")
		known, _ = r.methods.LoadOrStore(fullName, &method{service: service, name: name, seconds: r.seconds.WithLabelValues(service, name)})
	}
	return known.(*method)
}

// codeOf returns the code that gRPC sends for a handler's error.
func codeOf(err error) codes.Code {
	sent, isStatus := status.FromError(err)
	if !isStatus {
		sent = status.FromContextError(err)
	}
	if sent.Code() > codes.Unauthenticated {
		return codes.Unknown
	}
	return sent.Code()
}
