# Prometheus alert rules. They assume that the scrape job is named beehive.
groups:
  - name: beehive
    rules:
      - alert: BeehiveDown
        expr: up{job="beehive"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer scrapes"}

      - alert: BeehiveUnreachable
        expr: beehive_listener_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "DNS over {{ $labels.transport }} cannot be reached at {{ $labels.listen }} on {{ $labels.instance }}"}

      - alert: BeehiveAddressUnheld
        expr: max by (job, address) (beehive_address_held) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No node holds the floating address {{ $labels.address }}"}

      - alert: BeehiveAddressAtRisk
        expr: beehive_problems{kind=~"address|address_disputed|address_no_standby"} > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A floating address may not survive a failure; see beehive status on {{ $labels.instance }}"}

      - alert: BeehiveStillDrained
        expr: beehive_drained == 1
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is still drained; see beehive node resume"}

      - alert: BeehiveDroppingQueries
        expr: sum by (job, instance) (rate(beehive_dropped_total{what=~"miss_queue|overload|socket|connection"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} drops queries for lack of room; see beehive status"}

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

      - alert: BeehiveUpstreamDown
        expr: beehive_upstream_up == 0 and on (instance, suffix) beehive_upstream_up == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot use the upstream {{ $labels.upstream }}, and relies on the others"}

      - alert: BeehiveNoUplink
        expr: beehive_problems{kind="root"} > 0 and on (instance) beehive_root_state{state="reachable"} == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} reaches no name server but the root's"}

      - alert: BeehiveNoRoot
        expr: beehive_root_state{state=~"unreachable|intercepted"} == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The root servers are {{ $labels.state }} for {{ $labels.instance }}"}

      - alert: BeehiveRingSplit
        expr: |
          beehive_ring_nodes * on (job, instance) group_left (ring) beehive_ring_info
            < on (job, ring) group_left count by (job, ring) (beehive_ring_info)
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} sees only {{ $value }} of the nodes that are up"}

      - alert: BeehiveAlone
        expr: beehive_problems{kind="alone"} > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot join its ring; see beehive status"}

      - alert: BeehiveCertificateExpiring
        expr: 0 < beehive_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.instance }} expires within two weeks"}

      - alert: BeehiveCertificateExpired
        expr: beehive_certificate_expiry_timestamp_seconds <= time()
        labels: {severity: critical}
        annotations: {summary: "The certificate of {{ $labels.instance }} has expired"}

      - alert: BeehiveCertificateNotValidYet
        expr: >
          beehive_problems{kind="certificate"} > 0
          and on (job, instance) beehive_certificate_expiry_timestamp_seconds - time() > 15 * 86400
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The certificate of {{ $labels.instance }} is not valid yet; check its clock"}

      - alert: BeehiveDataDamaged
        expr: beehive_problems{kind="damage"} > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has found its data damaged; see beehive status"}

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

      - alert: BeehiveReloadFailed
        expr: beehive_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} failed a reload, and may not start again; see beehive status"}

      - alert: BeehiveSettingsNeedAttention
        expr: beehive_setting_disagreements > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} differs from its peers; see beehive status"}
