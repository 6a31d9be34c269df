# Unit tests of helm/files/alerts.yaml, for `promtool test rules`.
rule_files: [../helm/files/alerts.yaml]
tests:
  - name: a healthy pipeline with a short stall, a few rejections and an old failed check raises nothing
    interval: 1m
    input_series:
      - {series: 'sealtrail_stalled{namespace="NAMESPACE",role="assembler"}', values: 0x80 1x5 0x10}
      - {series: 'sealtrail_stalled{namespace="NAMESPACE",role="archiver"}', values: 0x100}
      - {series: 'sealtrail_assembled_total{namespace="NAMESPACE",trail="t",fate="archived"}', values: 0+1000x100}
      - {series: 'sealtrail_assembled_total{namespace="NAMESPACE",trail="t",fate="rejected"}', values: 0+2x100}
      - {series: 'sealtrail_incidents_total{namespace="NAMESPACE",trail="t",type="gap"}', values: 1x100}
      - {series: 'sealtrail_oldest_unarchived_age_seconds{namespace="NAMESPACE",role="archiver",trail="t"}', values: 300x100}
      - {series: 'sealtrail_topic_retention_seconds{namespace="NAMESPACE",role="archiver",trail="t"}', values: 604800x100}
      - {series: 'kube_job_created{namespace="NAMESPACE",job_name="PREFIX-verify-1"}', values: 100x100}
      - {series: 'kube_job_failed{namespace="NAMESPACE",job_name="PREFIX-verify-1",condition="true"}', values: 1x100}
      - {series: 'kube_cronjob_status_last_successful_time{namespace="NAMESPACE",cronjob="PREFIX-verify"}', values: 200x100}
      - {series: 'kube_deployment_created{namespace="NAMESPACE",deployment="PREFIX-archiver"}', values: 0x100}
      - {series: 'kube_cronjob_created{namespace="NAMESPACE",cronjob="PREFIX-index"}', values: 0x100}
      - {series: 'kube_cronjob_status_last_successful_time{namespace="NAMESPACE",cronjob="PREFIX-index"}', values: 0+60x100}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="a"}', values: 0+60x59 0+60x40}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="a",party="witness"}', values: 0+60x100}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 86m, exp_samples: []}
  - name: each trouble raises its alert
    interval: 1m
    input_series:
      - {series: 'sealtrail_stalled{namespace="NAMESPACE",role="assembler"}', values: 1x40}
      - {series: 'sealtrail_assembled_total{namespace="NAMESPACE",trail="t",fate="archived"}', values: 0+100x40}
      - {series: 'sealtrail_assembled_total{namespace="NAMESPACE",trail="t",fate="rejected"}', values: 0+5x40}
      - {series: 'sealtrail_incidents_total{namespace="NAMESPACE",trail="t",type="gap"}', values: 0x20 1x20}
      - {series: 'sealtrail_incidents_total{namespace="NAMESPACE",trail="t",type="bad-mac"}', values: _x20 1x20}
      - {series: 'sealtrail_oldest_unarchived_age_seconds{namespace="NAMESPACE",role="assembler",trail="t"}', values: 70000x40}
      - {series: 'sealtrail_topic_retention_seconds{namespace="NAMESPACE",role="assembler",trail="t"}', values: 259200x40}
      - {series: 'kube_job_created{namespace="NAMESPACE",job_name="PREFIX-verify-1"}', values: 100x40}
      - {series: 'kube_job_failed{namespace="NAMESPACE",job_name="PREFIX-verify-1",condition="true"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SealtrailStalled"}', value: 1}
          - {labels: '{alertname="SealtrailDown"}', value: 1}
          - {labels: '{alertname="SealtrailRejectionsRising"}', value: 1}
          - {labels: '{alertname="SealtrailGap"}', value: 2}
          - {labels: '{alertname="SealtrailVerifyFailed"}', value: 1}
          - {labels: '{alertname="SealtrailNearingRetention"}', value: 1}
  - name: a release without an index is told so
    interval: 1m
    input_series:
      - {series: 'kube_deployment_created{namespace="NAMESPACE",deployment="PREFIX-archiver"}', values: 0x100}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="SealtrailIndexBehind",alertstate="firing"}', eval_time: 5m, exp_samples: []}
      - expr: count(ALERTS{alertname="SealtrailIndexBehind",alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{}', value: 1}]
  - name: an index that was never built is behind after an hour
    interval: 1m
    input_series:
      - {series: 'kube_deployment_created{namespace="NAMESPACE",deployment="PREFIX-archiver"}', values: 0x100}
      - {series: 'kube_cronjob_created{namespace="NAMESPACE",cronjob="PREFIX-index"}', values: 0x100}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="SealtrailIndexBehind",alertstate="firing"}', eval_time: 65m, exp_samples: []}
      - expr: count(ALERTS{alertname="SealtrailIndexBehind",alertstate="firing"})
        eval_time: 75m
        exp_samples: [{labels: '{}', value: 1}]
  - name: an index is behind an hour after its last good run
    interval: 1m
    input_series:
      - {series: 'kube_deployment_created{namespace="NAMESPACE",deployment="PREFIX-archiver"}', values: 0x100}
      - {series: 'kube_cronjob_created{namespace="NAMESPACE",cronjob="PREFIX-index"}', values: 0x100}
      - {series: 'kube_cronjob_status_last_successful_time{namespace="NAMESPACE",cronjob="PREFIX-index"}', values: 0+60x20 1200x80}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="SealtrailIndexBehind",alertstate="firing"}', eval_time: 85m, exp_samples: []}
      - expr: count(ALERTS{alertname="SealtrailIndexBehind",alertstate="firing"})
        eval_time: 95m
        exp_samples: [{labels: '{}', value: 1}]
  # Prometheus drops a label that is empty, as the party of the last round is.
  - name: an archive that is not anchored raises one alert, whatever its parties and a new replica say
    interval: 1m
    input_series:
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="a"}', values: 0+60x140}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="b"}', values: 0+60x140}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="new"}', values: _x125 0+60x15}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="a",party="witness"}', values: 0+60x140}
    alert_rule_test:
      - {alertname: SealtrailAnchorsBehind, eval_time: 125m, exp_alerts: []}
      - alertname: SealtrailAnchorsBehind
        eval_time: 135m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The archive has not been anchored for over two hours.
              runbook: &anchors Archiving goes on, but an auditor's policy fails once its max_delay has passed. Set anchor.enabled if it is not set. Otherwise read the log of the last anchor job. Exit code 3 means that S3 or a party is down, or that a witness must be told the origin or a new key. On 1, a witness may have seen another history; find out why before you use --new-origin.
  - name: a silent party is named once, until it answers
    interval: 1m
    input_series:
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="a"}', values: 300x150}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="a",party="tsa"}', values: 300x150}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="a",party="witness"}', values: 0+60x140 300x9}
      - {series: 'sealtrail_anchor_age_seconds{namespace="NAMESPACE",pod="b",party="witness"}', values: 0+60x140 300x9}
      - {series: 'sealtrail_anchor_age_seconds{namespace="other",pod="a"}', values: 9000x150}
    alert_rule_test:
      - alertname: SealtrailAnchorsBehind
        eval_time: 135m
        exp_alerts:
          - exp_labels: {severity: warning, party: witness}
            exp_annotations:
              summary: witness has answered no round of the anchors for over two hours.
              runbook: *anchors
      - {alertname: SealtrailAnchorsBehind, eval_time: 145m, exp_alerts: []}
  - name: ingest's refusals count only if they are its own fault
    interval: 1m
    input_series:
      - {series: 'sealtrail_ingest_requests_total{namespace="NAMESPACE",trail="a",status="200"}', values: 0+100x30}
      - {series: 'sealtrail_ingest_requests_total{namespace="NAMESPACE",trail="a",status="503"}', values: 0+5x30}
      - {series: 'sealtrail_ingest_requests_total{namespace="NAMESPACE",trail="b",status="429"}', values: 0+100x30}
    alert_rule_test:
      - alertname: SealtrailIngestRefusing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, trail: a}
            exp_annotations:
              summary: Ingest answers over 1% of the requests for a with 5xx.
              runbook: Only their senders have those events, and must send them again. If ingest's log names Kafka, check the brokers and its right to write to the raw topic. Otherwise it is out of room, so add replicas.
