package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/storage/headroom"
	"github.com/spillway-db/spillway/loadbalancer"
)

// readings are the gauges, which are read at each scrape.
type readings struct{ Config }

// Describe sends nothing, which lets Collect name each gauge where it is measured.
func (readings) Describe(chan<- *prometheus.Desc) {}

func (r readings) Collect(out chan<- prometheus.Metric) {
	r.node(out)
	r.memory(out)
	r.services(out)
	r.scrub(out)
	r.federation(out)
}

// gauges takes the readings of one scrape.
type gauges chan<- prometheus.Metric

func (g gauges) set(name, help string, value float64) { g.setFor(nil, name, help, value) }

func (g gauges) setFor(labels prometheus.Labels, name, help string, value float64) {
	g <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, labels), prometheus.GaugeValue, value)
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

func (r readings) node(g gauges) {
	g.setFor(prometheus.Labels{"version": r.Version}, "spillway_build_info", "Always 1.", 1)
	g.set("spillway_ready", "1 if the node can serve requests.", oneIf(r.Unready() == nil))
	g.set("spillway_scans_running", "Scans that are reading a partition on this node.", float64(len(r.Scans.List())))
	problems := make(map[health.Kind]float64)
	for _, problem := range r.Admin.Health.Problems() {
		problems[problem.Kind]++
	}
	for _, kind := range health.Kinds() {
		g.setFor(prometheus.Labels{"kind": string(kind)}, "spillway_problems", "What keeps failing on this node.", problems[kind])
	}
	if r.CertificateExpiry != nil {
		g.set("spillway_certificate_expiry_timestamp_seconds", "When the node's certificate expires.", float64(r.CertificateExpiry().Unix()))
	}
	for name, disk := range map[string]*headroom.Disk{"data": r.Data, "store": r.Store} {
		if disk == nil {
			continue
		}
		labels, space := prometheus.Labels{"disk": name}, disk.Space()
		g.setFor(labels, "spillway_disk_free_bytes", "Free space.", float64(space.Free))
		g.setFor(labels, "spillway_disk_size_bytes", "All space.", float64(space.Total))
		g.setFor(labels, "spillway_disk_reserve_bytes", "The free space below which writes are refused.", float64(space.Reserve))
	}
}

// services totals the data services that this node leads.
func (r readings) services(g gauges) {
	var (
		load              loadbalancer.Load
		stored, fullest   int64
		partitions, depth int
		oldest            time.Duration
	)
	state, journals := r.Admin.Index.State(), r.Admin.Host.Journals()
	for id, journal := range journals {
		fullest = max(fullest, journal.Bytes())
		if written := journal.Oldest(); !written.IsZero() {
			oldest = max(oldest, time.Since(written))
		}
		held := state.Holdings(id)
		partitions, stored = partitions+held.Partitions, stored+held.Bytes
		for p := range state.Owned(id) {
			depth = max(depth, len(p.View))
		}
	}
	for _, manager := range r.Admin.Host.Managers() {
		for _, activity := range manager.Snapshot().Activity {
			load = load.Add(activity.Load)
		}
	}
	g.set("spillway_journals_led", "The journals that this node leads.", float64(len(journals)))
	g.set("spillway_journal_bytes", "What the fullest of them holds.", float64(fullest))
	g.set("spillway_journal_size_bytes", "The size at which a journal overflows.", float64(r.Admin.Overflow.JournalSize))
	g.set("spillway_journal_oldest_seconds", "The age of their oldest write that is in no segment.", oldest.Seconds())
	g.set("spillway_journal_age_limit_seconds", "The longest that a write should take to reach a segment.", r.Admin.Overflow.MaxAge.Seconds())
	g.set("spillway_partitions", "The partitions that this node serves.", float64(partitions))
	g.set("spillway_stored_bytes", "What they have in segments.", float64(stored))
	g.set("spillway_deepest_view_layers", "The most layers of segments that a read of one may consult.", float64(depth))
	for kind, rate := range map[string]float64{"read": load.Reads, "write": load.Writes} {
		g.setFor(prometheus.Labels{"kind": kind}, "spillway_load_rows_per_second", "The recent load on this node's partitions.", rate)
	}
}

// federation is about the same on every node.
func (r readings) federation(g gauges) {
	status := r.Admin.Glance()
	nodes := map[admin.NodeState]int{admin.Up: 0, admin.Down: 0, admin.Draining: 0, admin.Drained: 0}
	for _, node := range status.Nodes {
		nodes[node.State]++
	}
	for state, count := range nodes {
		g.setFor(prometheus.Labels{"state": string(state)}, "spillway_federation_nodes", "Nodes, as this one sees them.", float64(count))
	}
	var lost int
	for _, group := range status.Groups {
		if !group.HasQuorum() {
			lost++
		}
	}
	g.set("spillway_federation_groups_without_quorum", "Raft groups with no majority of live voters.", float64(lost))
	g.set("spillway_federation_warnings", "The warnings of spillway status, but for other nodes' problems.", float64(len(status.Warnings)))
	if status.Unknown {
		// Zeros would say that the tables are gone.
		return
	}
	g.set("spillway_federation_copies", "The fewest live voters of any raft group.", float64(status.Copies))
	g.set("spillway_federation_copies_wanted", "The founder's --replicas.", float64(status.CopiesWanted))
	g.set("spillway_federation_balancing", "1 if a load balancer is running and not paused.", oneIf(status.Balancer.Node != "" && !status.Balancer.Paused))
	g.set("spillway_federation_tables", "Tables.", float64(status.Tables))

	var segments, bytes, used int64
	for segment := range r.Admin.Index.State().Segments {
		segments, bytes, used = segments+1, bytes+segment.Bytes, used+min(segment.Used, segment.Bytes)
	}
	g.set("spillway_federation_segments", "Files in the segment store.", float64(segments))
	g.set("spillway_federation_segment_bytes", "Their size.", float64(bytes))
	g.set("spillway_federation_segment_used_bytes", "How much of that lies in partitions' views.", float64(used))
}
