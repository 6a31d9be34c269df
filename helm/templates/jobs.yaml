{{- if .Values.init.enabled }}
{{- $this := dict "root" . "role" "init" "weight" "0" "service" false "args" (list "init") }}
---
apiVersion: batch/v1
kind: Job
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  backoffLimit: 2
  # Helm keeps a failed hook, for its log. These end one that never starts, and remove it in time.
  activeDeadlineSeconds: 900
  ttlSecondsAfterFinished: 3600
  template: {{- include "sealtrail.pod" $this | nindent 4 }}
{{- end }}
{{- if .Values.verify.enabled }}
{{- $args := list "verify" }}
{{- if .Values.verify.headsClaim }}
{{- $args = concat $args (list "--since" "/var/lib/sealtrail/heads.json" "--save" "/var/lib/sealtrail/heads.json") }}
{{- end }}
{{- if .Values.verify.policy }}
{{- $args = concat $args (list "--policy" "/etc/sealtrail/policy/policy.toml") }}
{{- end }}
{{- $this := dict "root" . "role" "verify" "service" false "args" $args }}
---
apiVersion: batch/v1
kind: CronJob
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  schedule: {{ .Values.verify.schedule | quote }}
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  failedJobsHistoryLimit: 3
  jobTemplate:
    spec:
      # Only "could not check" (3) is worth another try.
      backoffLimit: 2
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [1, 2]}
      template: {{- include "sealtrail.pod" $this | nindent 8 }}
{{- end }}
{{- range $role, $runs := dict "index" (and (include "sealtrail.indexUrl" .) .Values.index) "anchor" (include "sealtrail.anchors" .) }}
{{- if $runs }}
{{- $this := dict "root" $ "role" $role "service" false "args" (list $role) }}
---
apiVersion: batch/v1
kind: CronJob
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  schedule: {{ (get $.Values $role).schedule | quote }}
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  # The first run over an old archive is long, and the runs that it displaces are not made up for.
  startingDeadlineSeconds: 300
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 3
  jobTemplate:
    spec:
      # The next run is the next try.
      backoffLimit: 0
      template: {{- include "sealtrail.pod" $this | nindent 8 }}
{{- end }}
{{- end }}
