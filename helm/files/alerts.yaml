# The chart fills in the two words in capitals.
groups:
  - name: sealtrail
    rules:
      - alert: SealtrailStalled
        expr: sealtrail_stalled{namespace="NAMESPACE"} == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.role }} is making no progress.
          runbook: Its /readyz and its log say what is failing, and `sealtrail doctor` how to mend it. It then goes on by itself.
      - alert: SealtrailDown
        expr: absent(sealtrail_stalled{namespace="NAMESPACE", role="assembler"}) or absent(sealtrail_stalled{namespace="NAMESPACE", role="archiver"})
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No {{ $labels.role }} is running.
          runbook: Read its pods' events and last log lines. Events wait in Kafka until the topic's retention ends.
      - alert: SealtrailRejectionsRising
        expr: |
          sum by (trail) (increase(sealtrail_assembled_total{namespace="NAMESPACE", fate="rejected"}[15m])) > 10
          and
          sum by (trail) (rate(sealtrail_assembled_total{namespace="NAMESPACE", fate="rejected"}[15m]))
            > 0.01 * sum by (trail) (rate(sealtrail_assembled_total{namespace="NAMESPACE"}[15m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the events of {{ $labels.trail }} are rejected.
          runbook: See why with `sealtrail query --kind rejected --from 1h`. Mend the sender, or mend the profile and run `sealtrail replay`.
      - alert: SealtrailIngestRefusing
        # Ingest stays ready while Kafka is down, so SealtrailStalled does not cover it.
        expr: |
          sum by (trail) (rate(sealtrail_ingest_requests_total{namespace="NAMESPACE", status=~"5.."}[5m]))
            > 0.01 * sum by (trail) (rate(sealtrail_ingest_requests_total{namespace="NAMESPACE"}[5m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Ingest answers over 1% of the requests for {{ $labels.trail }} with 5xx.
          runbook: Only their senders have those events, and must send them again. If ingest's log names Kafka, check the brokers and its right to write to the raw topic. Otherwise it is out of room, so add replicas.
      - alert: SealtrailGap
        # The second half catches an incident that came before a new pod was first scraped.
        expr: |
          sum by (trail, type) (
            increase(sealtrail_incidents_total{namespace="NAMESPACE", type!="start"}[1h]) > 0
            or (sealtrail_incidents_total{namespace="NAMESPACE", type!="start"} > 0 unless sealtrail_incidents_total offset 1h)
          )
        labels: {severity: critical}
        annotations:
          summary: The archiver recorded a {{ $labels.type }} in {{ $labels.trail }}.
          runbook: "`sealtrail query --kind system` gives the offsets. After a gap, run `sealtrail import --missing` on the senders' logs, and run `sealtrail acknowledge`. After a raw topic was rewound or replaced, fill it in the same way. After a bad MAC, find who writes to the canonical topic."
      - alert: SealtrailVerifyFailed
        # From kube-state-metrics.
        expr: |
          max(kube_job_created{namespace="NAMESPACE", job_name=~"PREFIX-verify-.*"}
            and on (job_name) kube_job_failed{namespace="NAMESPACE", condition="true"} == 1)
          > (max(kube_cronjob_status_last_successful_time{namespace="NAMESPACE", cronjob="PREFIX-verify"}) or vector(0))
        labels: {severity: critical}
        annotations:
          summary: The scheduled verification has failed.
          runbook: The job's log names each segment. Exit code 3 means that it could not check. On 1, change nothing and treat it as a security incident. Once a gap or junk is understood, `sealtrail acknowledge` lets the next run pass.
      - alert: SealtrailIndexBehind
        # From kube-state-metrics. The second half finds a release that has no index at all.
        expr: |
          time() - max(
            kube_cronjob_status_last_successful_time{namespace="NAMESPACE", cronjob="PREFIX-index"}
            or kube_cronjob_created{namespace="NAMESPACE", cronjob="PREFIX-index"}
          ) > 3600
          or
          count(kube_deployment_created{namespace="NAMESPACE", deployment="PREFIX-archiver"})
            unless count(kube_cronjob_created{namespace="NAMESPACE", cronjob="PREFIX-index"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The index is missing, or over an hour behind.
          runbook: Searches stay right but slow down, and the Iceberg tables lack the newest rows. Set settings.index.url if it is not set. Otherwise read the log of the last index job; the first run over an old archive may just be long.
      - alert: SealtrailAnchorsBehind
        # A new archiver counts from its start until it finds a round, so the highest age is taken.
        # While no round is made no party can answer one, and that is a single alert.
        expr: |
          max by (party) (sealtrail_anchor_age_seconds{namespace="NAMESPACE", party=""}) > 7200
          or on ()
          max by (party) (sealtrail_anchor_age_seconds{namespace="NAMESPACE"}) > 7200
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ with $labels.party }}{{ . }} has answered no round of the anchors{{ else }}The archive has not been anchored{{ end }} for over two hours."
          runbook: Archiving goes on, but an auditor's policy fails once its max_delay has passed. Set anchor.enabled if it is not set. Otherwise read the log of the last anchor job. Exit code 3 means that S3 or a party is down, or that a witness must be told the origin or a new key. On 1, a witness may have seen another history; find out why before you use --new-origin.
      - alert: SealtrailNearingRetention
        expr: sealtrail_oldest_unarchived_age_seconds{namespace="NAMESPACE"} > 0.25 * sealtrail_topic_retention_seconds
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Events of {{ $labels.trail }} have waited a quarter of their topic's retention for the {{ $labels.role }}.
          runbook: Raise retention.ms on the topic now. Then end the stall, or add replicas.
