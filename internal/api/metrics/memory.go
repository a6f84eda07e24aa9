package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/spillway-db/spillway/internal/base/grant"
)

// memory reports what large reads and long scans hold, and how they take turns.
func (r readings) memory(g gauges) {
	for name, pool := range map[string]*grant.Pool{"clients": r.Gate.Clients, "peers": r.Gate.Peers} {
		labels, stats := prometheus.Labels{"pool": name}, pool.Stats()
		g.setFor(labels, "spillway_memory_pool_bytes", "The share of --memory for large reads.", float64(stats.Size))
		g.setFor(labels, "spillway_memory_held_bytes", "How much of it has been granted.", float64(stats.Held))
		g.setFor(labels, "spillway_memory_waiting_calls", "Calls that are waiting for a grant.", float64(stats.Waiting))
		g.count(labels, "spillway_memory_waits_total", "Waits for a grant.", float64(stats.Waits))
		g.count(labels, "spillway_memory_wait_seconds_total", "The time that they took.", stats.Waited.Seconds())
		g.count(labels, "spillway_memory_refusals_total", "Waits that ended because the line was full or too slow.", float64(stats.Refused))
		for how, count := range map[string]int64{"paused": stats.Paused, "disconnected": stats.HungUp} {
			g.count(prometheus.Labels{"pool": name, "how": how}, "spillway_memory_evictions_total", "Stalled scans paused, and clients disconnected.", float64(count))
		}
	}
	pinned, reopened := r.Scans.Pinned()
	g.set("spillway_scans_pinned_bytes", "Released journal generations that scans keep in memory.", float64(pinned))
	g.count(nil, "spillway_scans_reopened_total", "Scans that gave up a snapshot to keep that within bounds.", float64(reopened))
}

func (g gauges) count(labels prometheus.Labels, name, help string, value float64) {
	g <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, labels), prometheus.CounterValue, value)
}
