{{- $commands := dict "assembler" "assemble" "archiver" "archive" "reader" "serve" }}
{{- if include "sealtrail.ingests" . }}{{ $_ := set $commands "ingest" "ingest" }}{{ end }}
{{- range $role, $command := $commands }}
{{- $values := get $.Values $role }}
{{- $this := dict "root" $ "role" $role }}
{{- $scaled := dig "autoscaling" "enabled" false $values }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  {{- if not $scaled }}
  replicas: {{ $values.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "sealtrail.selector" $this | nindent 6 }}
  template: {{- include "sealtrail.pod" (merge (dict "service" true "args" (list $command)) $this) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  selector: {{- include "sealtrail.selector" $this | nindent 4 }}
  ports:
    - {name: status, port: 9090, targetPort: status}
    {{- if has $role (list "reader" "ingest") }}
    - {name: http, port: 80, targetPort: http}
    {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  maxUnavailable: 1
  # While Kafka is down no replica is ready, and that must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "sealtrail.selector" $this | nindent 6 }}
{{- if and $scaled $.Values.settings.trails }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  scaleTargetRef: {name: {{ include "sealtrail.name" $this }}}
  minReplicaCount: {{ max 1 $values.replicas }}
  maxReplicaCount: {{ $values.autoscaling.maxReplicas }}
  triggers:
    {{- range $name, $trail := $.Values.settings.trails }}
    - type: kafka
      metadata:
        bootstrapServers: {{ get $.Values.settings.kafka "bootstrap.servers" | quote }}
        consumerGroup: {{ printf "%s-%s" (dig "services" "group" "sealtrail" $.Values.settings) $role | quote }}
        topic: {{ eq $role "assembler" | ternary (include "sealtrail.rawTopic" (dict "name" $name "trail" $trail)) (printf "audit.canonical.%s" $name) | quote }}
        lagThreshold: {{ $values.autoscaling.lagThreshold | int64 | quote }}
        offsetResetPolicy: earliest
      {{- with $values.autoscaling.authenticationRef }}
      authenticationRef: {name: {{ . | quote }}}
      {{- end }}
    {{- end }}
{{- end }}
{{- with $values.ingress }}
{{- if .enabled }}
{{- $this := dict "root" $ "role" $role "annotations" .annotations }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  {{- with .className }}
  ingressClassName: {{ . | quote }}
  {{- end }}
  {{- if .tlsSecret }}
  tls: [{hosts: [{{ .host | quote }}], secretName: {{ .tlsSecret | quote }}}]
  {{- end }}
  rules:
    - host: {{ required (printf "%s.ingress.host is needed" $role) .host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "sealtrail.name" $this }}, port: {name: http}}
{{- end }}
{{- end }}
{{- end }}
