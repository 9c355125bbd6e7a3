# Prometheus alert rules. They assume that the scrape job is named beehive.
groups:
  - name: beehive
    rules:
      - alert: BeehiveDown
        expr: up{job="beehive"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer scrapes"}

      - alert: BeehiveFailingQueries
        expr: |
          sum by (instance) (rate(beehive_queries_total{rcode="SERVFAIL"}[5m]))
            / sum by (instance) (rate(beehive_queries_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its queries"}

      - alert: BeehiveNoUpstream
        expr: max by (instance, suffix) (beehive_upstream_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has no working upstream for {{ $labels.suffix }}"}

      - alert: BeehiveNoRoot
        expr: beehive_root_state{state=~"unreachable|intercepted"} == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The root servers are {{ $labels.state }} for {{ $labels.instance }}"}

      - alert: BeehiveRingSplit
        expr: beehive_ring_nodes < on (job) group_left count by (job) (beehive_ring_nodes)
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} sees only {{ $value }} of the nodes that are up"}

      - alert: BeehiveRecordsUnsaved
        expr: beehive_own_records_unsaved == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot write own records to disk"}

      - alert: BeehiveClockSkew
        expr: beehive_clock_skew_seconds > 5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The clocks of {{ $labels.instance }} and a peer differ; see beehive status"}

      - alert: BeehiveBlocklistFailing
        expr: max by (job, list) (beehive_blocklist_failing) == 1
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "The list {{ $labels.list }} cannot be downloaded; see beehive status"}

      - alert: BeehivePoolMemberDown
        expr: min by (job, pool, member) (beehive_pool_member_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.member }} in the pool {{ $labels.pool }} is down; see beehive pool list"}

      - alert: BeehiveSettingsNeedAttention
        expr: beehive_setting_disagreements > 0 or beehive_reload_failed == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} failed a reload, or differs from its peers; see beehive status"}
