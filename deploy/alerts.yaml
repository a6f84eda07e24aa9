# Prometheus alert rules. They expect one job, named spillway, that scrapes every node of one federation.
groups:
  - name: spillway
    rules:
      - alert: SpillwayNodeUnavailable
        expr: up{job="spillway"} == 0 or spillway_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not serve requests. Read its /readyz and its log."
      - alert: SpillwayQuorumLost
        expr: min by (job) (spillway_federation_groups_without_quorum) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some requests fail for want of a majority. Start the nodes that are down, and do not wipe them.
      # A node reports a problem only once it has lasted, so these two need no "for".
      - alert: SpillwayDataAtRisk
        expr: max by (job, kind) (spillway_problems{kind=~"store|build|damage|behind"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "A problem of the kind '{{ $labels.kind }}' persists. 'spillway status' has its last error and the next step."
      - alert: SpillwayKeepsFailing
        expr: max by (job, kind) (spillway_problems{kind!~"store|build|damage|behind"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "A problem of the kind '{{ $labels.kind }}' persists. 'spillway status' has its last error and the next step."
      - alert: SpillwayCopiesShort
        expr: >-
          max by (job) (spillway_federation_copies) < max by (job) (spillway_federation_copies_wanted)
          and max by (job) (sum without (state) (spillway_federation_nodes)) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some data has only {{ $value }} live copies. 'spillway status' says what to do."
      - alert: SpillwayDiskLow
        expr: spillway_disk_free_bytes < 2 * spillway_disk_reserve_bytes
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.disk }} disk of {{ $labels.instance }} will soon refuse writes. Free some space, or add a node."
      - alert: SpillwayBuildsBehind
        expr: >-
          spillway_journal_bytes > 2 * spillway_journal_size_bytes
          or spillway_journal_oldest_seconds > 2 * spillway_journal_age_limit_seconds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Writes on {{ $labels.instance }} are slow to reach segments. Check the segment store, and 'spillway tasks'."
      - alert: SpillwayRequestsFailing
        expr: >-
          sum by (job) (rate(spillway_requests_total{code=~"Unavailable|Unknown|Internal|ResourceExhausted|DeadlineExceeded"}[5m]))
          > 0.01 * sum by (job) (rate(spillway_requests_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of requests fail. 'spillway status' and the console show where.
      - alert: SpillwayDataDamaged
        # The series does not exist until the first such failure, which increase() alone would miss.
        expr: >-
          increase(spillway_requests_total{code="DataLoss"}[1h]) > 0
          or (spillway_requests_total{code="DataLoss"} unless spillway_requests_total{code="DataLoss"} offset 1h)
        labels: {severity: critical}
        annotations:
          summary: A read met a damaged or missing segment. Run 'spillway check'.
      - alert: SpillwayCertificateExpiring
        expr: spillway_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under three weeks left. Run 'spillway certs --renew'."
