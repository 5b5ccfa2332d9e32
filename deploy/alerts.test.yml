# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="assent",instance="well"}', values: 1x20}
      - {series: 'assent_peer_up{instance="well",peer="a"}', values: 1x20}
      - {series: 'assent_spare_witnesses{instance="well"}', values: 0x20}
      - {series: 'assent_in_doubt_age_seconds{instance="well"}', values: 1x20}
      - {series: 'assent_unsettled_age_seconds{instance="well"}', values: 1x20}
      - {series: 'assent_trouble{instance="well",kind="hung_disk"}', values: 0x20}
      - {series: 'assent_damaged{instance="well"}', values: 0x20}
      - {series: 'assent_outcomes_total{instance="well",reason="rejected"}', values: 0+100x20}
      - {series: 'assent_outcomes_total{instance="well",reason="timeout"}', values: 0+1x20}
      - {series: 'assent_refusals_total{instance="well",reason="invalid"}', values: 0+1x20}
      - {series: 'assent_sync_seconds_bucket{instance="well",le="0.01"}', values: 0+9x20}
      - {series: 'assent_sync_seconds_bucket{instance="well",le="+Inf"}', values: 0+9x20}
      - {series: 'assent_certificate_expiry_timestamp_seconds{instance="well"}', values: 9999999x20}
      - {series: 'up{job="assent",instance="ill"}', values: 0x20}
      - {series: 'assent_peer_up{instance="ill",peer="a"}', values: 0x20}
      - {series: 'assent_spare_witnesses{instance="ill"}', values: -1x20}
      - {series: 'assent_in_doubt_age_seconds{instance="ill"}', values: 0+60x20}
      - {series: 'assent_unsettled_age_seconds{instance="ill"}', values: 0+60x20}
      - {series: 'assent_trouble{instance="ill",kind="hung_disk"}', values: 1x20}
      - {series: 'assent_damaged{instance="ill"}', values: 1x20}
      - {series: 'assent_outcomes_total{instance="ill",reason="timeout"}', values: 0+9x20}
      - {series: 'assent_refusals_total{instance="ill",reason="busy"}', values: 0+1x20}
      - {series: 'assent_sync_seconds_bucket{instance="ill",le="0.5"}', values: 0+9x20}
      - {series: 'assent_sync_seconds_bucket{instance="ill",le="+Inf"}', values: 0+9x20}
      - {series: 'assent_certificate_expiry_timestamp_seconds{instance="ill"}', values: 86400x20}
    # All eleven fire for the ill node, and none for the well one.
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{instance="ill"}', value: 11}]
