# Prometheus alert rules for Assent. They expect the scrape job to be called `assent`.
groups:
  - name: assent
    rules:
      - alert: AssentNodeDown
        expr: up{job="assent"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer: see `assent nodes`"
      - alert: AssentPeerDown
        expr: assent_peer_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not hear {{ $labels.peer }}"
      - alert: AssentUnwell
        expr: assent_trouble == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has the trouble {{ $labels.kind }}: see `assent nodes`"
      - alert: AssentNoMajority
        expr: assent_spare_witnesses < 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears no majority of the witnesses, and cannot commit by 2PC"
      - alert: AssentInDoubt
        expr: assent_in_doubt_age_seconds > 90
        labels: {severity: critical}
        annotations:
          summary: "A prepared branch on {{ $labels.instance }} holds its locks: see `assent list`"
      - alert: AssentUnsettled
        expr: assent_unsettled_age_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot settle a transaction: see `assent list`"
      - alert: AssentDamaged
        expr: assent_damaged > 0
        labels: {severity: critical}
        annotations:
          summary: "A branch has ended against its outcome: see `assent list`"
      - alert: AssentFailingTransactions
        expr: >-
          sum by (instance) (rate(assent_outcomes_total{reason=~"timeout|unavailable"}[5m]))
          / sum by (instance) (rate(assent_outcomes_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the transactions of {{ $labels.instance }} abort for a slow or absent node"
      - alert: AssentAtLimit
        expr: rate(assent_refusals_total{reason=~"busy|connections"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests at one of its limits"
      - alert: AssentSlowSync
        expr: histogram_quantile(0.99, rate(assent_sync_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Syncs on {{ $labels.instance }} take over 100 ms"
      - alert: AssentCertificateExpiring
        expr: assent_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within three weeks"
