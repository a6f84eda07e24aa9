// Package metrics serves a node's figures to Prometheus, and its profiles to pprof.
//
// No label holds a table, a key or a node's name, so the number of series does not grow with the
// federation. Only requests and tasks are counted as they happen. The rest is read at each scrape, from
// this node alone, so a scrape answers even when there is no quorum.
package metrics

import (
	"log/slog"
	"net/http"
	"net/http/pprof"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/httpguard"
	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/internal/storage/scrub"
)

const maxScrapes = 4

// Config is where a node's figures come from.
type Config struct {
	Admin *admin.Admin
	Scans *partitionscan.Runner
	Gate  *memorybudget.Gate
	Scrub *scrub.Scrubber
	// ReplicaFaults counts the damage that the scrub has found in replicas.
	ReplicaFaults *atomic.Int64
	// Store is nil if the segment store is in S3.
	Data, Store *headroom.Disk
	// Unready returns why the node cannot serve requests, or nil.
	Unready func() error
	// CertificateExpiry is nil without TLS.
	CertificateExpiry func() time.Time
	Version           string
	Logger            *slog.Logger
}

// Register serves /metrics, with requests and tasks among them, and /debug/pprof/. Profiles need the
// admin scope, because they cost the node CPU and show its command line.
func Register(routes *httpguard.Mux, config Config, requests *Requests, tasks *Tasks) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), readings{config},
		requests.count, requests.seconds, tasks.count, tasks.bytes, tasks.seconds, tasks.fenced,
	)
	routes.Require(auth.Read, "GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog: slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug), MaxRequestsInFlight: maxScrapes,
	}))
	for path, handler := range map[string]http.HandlerFunc{
		"": pprof.Index, "cmdline": pprof.Cmdline, "profile": pprof.Profile, "symbol": pprof.Symbol, "trace": pprof.Trace,
	} {
		routes.Require(auth.Admin, "GET /debug/pprof/"+path, handler)
	}
}
