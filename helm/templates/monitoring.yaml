{{- $this := dict "root" . "role" "monitoring" "labels" .Values.monitoring.labels }}
{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "sealtrail.selector" (dict "root" .) | nindent 6 }}
  endpoints: [{port: status, interval: 30s}]
{{- end }}
{{- if .Values.monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace "NAMESPACE" .Release.Namespace | replace "PREFIX" (include "sealtrail.prefix" .) | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "sealtrail.metadata" (merge (dict "labels" (dict "grafana_dashboard" "1")) $this) | nindent 2 }}
data:
  sealtrail.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
