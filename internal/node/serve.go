package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/access/httpguard"
)

// At a stop, requests in progress get this long to finish. Peers get less, since their routers retry.
const (
	clientDrainLimit = 3 * time.Second
	peerDrainLimit   = 200 * time.Millisecond
	httpHeaderLimit  = 10 * time.Second
)

func (n *Node) serveGRPC(server *grpc.Server, listener net.Listener, drainLimit time.Duration) {
	n.spawn(func(context.Context) error {
		if err := server.Serve(listener); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			return fmt.Errorf("serve on %s: %w", listener.Addr(), err)
		}
		return nil
	})
	n.onClose(func() error {
		defer time.AfterFunc(drainLimit, server.Stop).Stop()
		server.GracefulStop()
		return nil
	})
}

func (n *Node) serveHTTP(peers grpc.ServiceRegistrar) {
	routes := httpguard.NewMux(n.tokens, n.answersTo())
	routes.Open("GET /healthz", n.probe(n.Err))
	routes.Open("GET /readyz", n.probe(n.unready))
	n.addViews(routes, peers)
	server := &http.Server{
		Handler: routes, ReadHeaderTimeout: httpHeaderLimit, IdleTimeout: time.Minute,
		ErrorLog: slog.NewLogLogger(n.logger.Handler(), slog.LevelDebug),
	}
	n.spawn(func(context.Context) error {
		if err := server.Serve(n.secureHTTP(n.httpListener)); !errors.Is(err, http.ErrServerClosed) {
			return fmt.Errorf("serve HTTP on %s: %w", n.httpListener.Addr(), err)
		}
		return nil
	})
	n.onClose(server.Close)
}

// probe answers 200 if problem finds none, and otherwise 503 with the problem.
func (n *Node) probe(problem func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := problem(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else if _, err := io.WriteString(w, "ok\n"); err != nil {
			n.logger.Debug("a prober hung up", "error", err)
		}
	}
}

// unready returns why the node cannot serve requests, or nil.
func (n *Node) unready() error {
	select {
	case <-n.ready:
	default:
		return errors.New("starting")
	}
	switch {
	case n.stopping.Load():
		return errors.New("stopping")
	case !n.index.Linked():
		return errors.New("out of touch with the metadata index")
	default:
		return n.Err()
	}
}
