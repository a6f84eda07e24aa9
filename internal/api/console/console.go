// Package console is the web console: a page that is embedded in the binary, and the JSON that it
// reads. Nothing in it changes the federation.
package console

import (
	"context"
	"embed"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/httpguard"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/api/heat"
)

const (
	// maxAnswering keeps any number of open consoles from taking much of a node.
	maxAnswering = 8
	answerLimit  = 20 * time.Second
	sendLimit    = time.Minute
)

// policy lets the page load only its own files. Under Trusted Types with no policy, the browser
// refuses to parse any string as markup, so a key or a value can only ever be text.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

//go:embed assets
var assets embed.FS

// Config is what the console shows.
type Config struct {
	Admin *admin.Admin
	Heat  *heat.Recorder
	// Version is that of the binary.
	Version string
	Logger  *slog.Logger
}

type console struct {
	Config
	answering chan struct{}
}

// Register adds the console to routes. Its scopes are those of the commands that print the same.
func Register(routes *httpguard.Mux, config Config) {
	c := &console{Config: config, answering: make(chan struct{}, maxAnswering)}
	routes.RequireByTable(auth.Read, "GET /{$}", file(func(*http.Request) string { return "index.html" }))
	routes.RequireByTable(auth.Read, "GET /assets/{name}", file(func(r *http.Request) string { return r.PathValue("name") }))
	routes.RequireByTable(auth.Read, "GET /api/session", answer(c, c.session))
	routes.RequireByTable(auth.Read, "GET /api/tables", answer(c, c.tables))
	routes.RequireByTable(auth.Read, "GET /api/heat", answer(c, ofTable(c, c.heatMap)))
	routes.RequireByTable(auth.Read, "GET /api/partitions", answer(c, ofTable(c, c.partitions)))
	routes.RequireByTable(auth.Read, "GET /api/explain", answer(c, ofTable(c, c.explain)))
	routes.RequireByTable(auth.Read, "GET /api/rows", answer(c, ofTable(c, c.rows)))
	routes.Require(auth.Read, "GET /api/status", answer(c, c.status))
	routes.Require(auth.Read, "GET /api/tasks", answer(c, c.tasks))
	routes.Require(auth.Read, "GET /api/scans", answer(c, c.scans))
}

func file(name func(*http.Request) string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		http.ServeFileFS(w, r, assets, "assets/"+name(r))
	}
}

// question answers one route of the API. Its errors are gRPC statuses.
type question[T any] func(ctx context.Context, query url.Values) (T, error)

// answer sends a result as JSON, and an error as plain text.
func answer[T any](c *console, ask question[T]) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		result, err := inTurn(r, c.answering, ask)
		if err != nil {
			refusal := status.Convert(err)
			http.Error(w, refusal.Message(), httpStatus(refusal.Code()))
			return
		}
		w.Header().Set("Content-Type", "application/json")
		if err = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(sendLimit)); err == nil {
			err = json.NewEncoder(w).Encode(result)
		}
		if err != nil {
			c.Logger.Debug("could not answer the console", "path", r.URL.Path, "error", err)
		}
	}
}

func inTurn[T any](r *http.Request, turns chan struct{}, ask question[T]) (result T, err error) {
	ctx, cancel := context.WithTimeout(r.Context(), answerLimit)
	defer cancel()
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
		return ask(ctx, r.URL.Query())
	case <-ctx.Done():
		return result, status.Error(codes.ResourceExhausted, "the node is busy answering other consoles")
	}
}

func httpStatus(code codes.Code) int {
	switch code {
	case codes.InvalidArgument:
		return http.StatusBadRequest
	case codes.PermissionDenied:
		return http.StatusForbidden
	case codes.NotFound:
		return http.StatusNotFound
	default:
		return http.StatusServiceUnavailable
	}
}
