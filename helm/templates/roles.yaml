{{- range $name, $trail := .Values.settings.trails }}
{{- $erasable := hasKey $trail "erasable" | ternary $trail.erasable (eq ($trail.profile | default "") "zgw") }}
{{- if and $erasable (not (dig "keys" "subjects" "" $.Values.settings | hasPrefix "s3://")) }}
{{- fail (printf "trail %s is erasable, so settings.keys.subjects must name a bucket without versioning" $name) }}
{{- end }}
{{- end }}
{{- $roles := list "assembler" "archiver" "reader" "init" "verify" }}
{{- if include "sealtrail.indexUrl" . }}
{{- if not .Values.index }}
{{- fail "the values of the index role are missing; upgrade with --reset-then-reuse-values, not --reuse-values" }}
{{- end }}
{{- $roles = append $roles "index" }}
{{- end }}
{{- if include "sealtrail.anchors" . }}
{{- if not (and .Values.anchor.schedule .Values.anchor.keysSecret) }}
{{- fail "the values of the anchor role are missing; upgrade with --reset-then-reuse-values, not --reuse-values" }}
{{- end }}
{{- $roles = append $roles "anchor" }}
{{- end }}
{{- if include "sealtrail.ingests" . }}
{{- if not (and (hasKey .Values.ingest "replicas") .Values.ingest.keysSecret) }}
{{- fail "the values of the ingest role are missing; upgrade with --reset-then-reuse-values, not --reuse-values" }}
{{- end }}
{{- $roles = append $roles "ingest" }}
{{- end }}
{{- if and .Values.verify.policyRoots (not .Values.verify.policy) }}
{{- fail "verify.policyRoots has no effect without verify.policy" }}
{{- end }}
{{- range $role := $roles }}
{{- $values := get $.Values $role }}
{{- $this := dict "root" $ "role" $role }}
{{- if dig "enabled" true $values }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "sealtrail.metadata" (merge (dict "annotations" $values.serviceAccountAnnotations) $this) | nindent 2 }}
automountServiceAccountToken: false
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
data:
  sealtrail.toml: | {{- include "sealtrail.settings" $this | trim | nindent 4 }}
  {{- range $name, $text := $.Values.profiles }}
  profile-{{ $name }}: {{ toJson $text }}
  {{- end }}
  {{- range $name, $text := include "sealtrail.policy" $this | fromJson }}
  policy-{{ $name }}: {{ toJson $text }}
  {{- end }}
{{- if $.Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "sealtrail.metadata" $this | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "sealtrail.selector" $this | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- /* A rule with no peers would let everyone in. */}}
  {{- $ingress := list }}
  {{- if and (hasKey $values "replicas") $.Values.networkPolicy.metricsFrom }}
  {{- $ingress = append $ingress (dict "from" $.Values.networkPolicy.metricsFrom "ports" (list (dict "port" "status"))) }}
  {{- end }}
  {{- with get (dict "reader" $.Values.networkPolicy.readerFrom "ingest" $.Values.networkPolicy.ingestFrom) $role }}
  {{- $ingress = append $ingress (dict "from" . "ports" (list (dict "port" "http"))) }}
  {{- end }}
  ingress: {{ toJson $ingress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- with $.Values.networkPolicy.egress }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
{{- end }}
{{- end }}
