package metrics

import "github.com/prometheus/client_golang/prometheus"

func (r readings) scrub(g gauges) {
	figures := r.Scrub.Figures()
	count := func(name, help string, value int64) {
		g <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.CounterValue, float64(value))
	}
	count("spillway_scrub_read_bytes_total", "What the scrub has read of segments and replicas.", figures.Bytes)
	count("spillway_scrub_passes_total", "Passes over this node's share of the segments.", figures.Passes)
	count("spillway_scrub_replica_faults_total", "How often the scrub has found one of this node's replicas damaged.", r.ReplicaFaults.Load())
	g.set("spillway_scrub_progress_ratio", "How much of the current pass is done.", figures.Done)
	g.set("spillway_scrub_finished_timestamp_seconds", "When the last pass ended, or 0.", float64(max(figures.Finished.Unix(), 0)))
	g.set("spillway_damaged_segments", "The segments in use that this node has found damaged or missing.", float64(figures.Damaged))
}
