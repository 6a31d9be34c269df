{{/* Each helper takes a dict of `root`, and `role` where it says so. */}}

{{- define "sealtrail.prefix" -}}
{{ (contains "sealtrail" .Release.Name | ternary .Release.Name (printf "%s-sealtrail" .Release.Name)) | trunc 40 | trimSuffix "-" }}
{{- end }}

{{- define "sealtrail.indexUrl" -}}
{{ dig "index" "url" "" .Values.settings }}
{{- end }}

{{/* With --reuse-values, a release from before the anchor role has no values for it. */}}
{{- define "sealtrail.anchors" -}}
{{ if (.Values.anchor | default dict).enabled }}true{{ end }}
{{- end }}

{{/* Nor has one from before the ingest role. */}}
{{- define "sealtrail.ingests" -}}
{{ if (.Values.ingest | default dict).enabled }}true{{ end }}
{{- end }}

{{/* It takes a trail's `name`, and its settings as `trail`. */}}
{{- define "sealtrail.rawTopic" -}}
{{ .trail.topic | default (printf "audit.raw.%s" .name) }}
{{- end }}

{{/* The files of a role's policy folder, as JSON of their text by name. */}}
{{- define "sealtrail.policy" -}}
{{- $values := get .root.Values .role }}
{{- if $values.policy }}
{{- toJson (merge (dict "policy.toml" $values.policy) ($values.policyRoots | default dict)) }}
{{- else }}{}{{ end }}
{{- end }}

{{- define "sealtrail.name" -}}
{{ include "sealtrail.prefix" .root }}-{{ .role }}
{{- end }}

{{- define "sealtrail.selector" -}}
app.kubernetes.io/name: sealtrail
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
{{- with .role }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{- define "sealtrail.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{/* A role's authorities by purpose, as JSON: its own, or else those of all roles. */}}
{{- define "sealtrail.authorities" -}}
{{- $chosen := dict }}
{{- range list .root.Values.authorities (get .root.Values .role).authorities }}
{{- range $purpose, $source := . }}{{ $_ := set $chosen $purpose $source }}{{ end }}
{{- end }}
{{- if has .role (list "verify" "index" "anchor") }}{{ $_ := unset $chosen "kafka" }}{{ end }}
{{- if eq .role "ingest" }}{{ $_ := unset $chosen "s3" }}{{ end }}
{{- toJson $chosen }}
{{- end }}

{{/*
The init role's objects are hooks, as they must be there before anything else is. An uninstall
does not remove hooks, so they go as soon as they have done their work.
*/}}
{{- define "sealtrail.metadata" -}}
name: {{ include "sealtrail.name" . }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- include "sealtrail.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .root.Release.Service }}
  {{- with .labels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- $annotations := deepCopy (.annotations | default dict) }}
{{- if eq .role "init" }}
{{- $_ := set $annotations "helm.sh/hook" "pre-install,pre-upgrade" }}
{{- $_ = set $annotations "helm.sh/hook-weight" (.weight | default "-1") }}
{{- $_ = set $annotations "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- end }}
{{- with $annotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Values hold every number as a float, which toToml would write as 4.0. */}}
{{- define "sealtrail.toml" -}}
{{- if kindIs "map" . -}}
{{- $members := list }}
{{- range $key, $value := . }}{{ $members = append $members (printf "%s = %s" (toRawJson $key) (include "sealtrail.toml" $value)) }}{{ end -}}
{ {{ join ", " $members }} }
{{- else if kindIs "slice" . -}}
{{- $items := list }}
{{- range . }}{{ $items = append $items (include "sealtrail.toml" .) }}{{ end -}}
[{{ join ", " $items }}]
{{- else -}}
{{ toRawJson . }}
{{- end }}
{{- end }}

{{/* A role's settings file, with only the sections that it needs. */}}
{{- define "sealtrail.settings" -}}
{{- $own := dict "kafka" (get (get .root.Values .role) "kafka" | default dict) "keys" (dict "dir" "keys") "services" (dict "listen" "0.0.0.0:9090") "serve" (dict "listen" "0.0.0.0:8080") "ingest" (dict "listen" "0.0.0.0:8081") }}
{{- $settings := mergeOverwrite (deepCopy .root.Values.settings) (deepCopy $own) }}
{{- if (include "sealtrail.authorities" . | fromJson).kafka }}
{{- $_ := set $settings.kafka "ssl.ca.pem" (dict "file" "authorities/kafka/ca.crt") }}
{{- end }}
{{- if ne .role "reader" }}{{ $_ := unset $settings "serve" }}{{ end }}
{{- if ne .role "assembler" }}
{{- $_ := unset $settings "alarms" }}
{{- /* Its URL may hold a password. */}}
{{- range $settings.trails }}{{ $_ := unset . "schema_registry" }}{{ end }}
{{- end }}
{{- if eq .role "ingest" }}
{{- $settings = set (omit $settings "archive" "index") "keys" $own.keys }}
{{- else }}
{{- $_ := unset $settings "ingest" }}
{{- end }}
{{- if eq .role "verify" }}{{ $_ := set $settings "kafka" (pick $settings.kafka "bootstrap.servers") }}{{ end }}
{{- if has .role (list "index" "anchor") }}{{ $_ := unset $settings "kafka" }}{{ end }}
{{- /* The archiver measures how long each party has not answered. */}}
{{- if not (has .role (list "archiver" "anchor")) }}{{ $_ := unset $settings "anchor" }}{{ end }}
{{- range $section, $keys := $settings }}
[{{ $section }}]
{{- range $key, $value := $keys }}
{{ toRawJson $key }} = {{ include "sealtrail.toml" $value }}
{{- end }}
{{ end }}
{{- end }}

{{/* The one pod template. It also takes `args`, and `service` for a pod that keeps running. */}}
{{- define "sealtrail.pod" -}}
{{- $values := get .root.Values .role }}
{{- $authorities := include "sealtrail.authorities" . | fromJson }}
{{- $env := dict "SEALTRAIL_CONFIG" "/etc/sealtrail/sealtrail.toml" "SEALTRAIL_LOG_FORMAT" "json" }}
{{- if $authorities.s3 }}{{ $_ := set $env "AWS_CA_BUNDLE" "/etc/sealtrail/authorities/s3/ca.crt" }}{{ end }}
{{- if $authorities.https }}{{ $_ := set $env "SSL_CERT_DIR" "/etc/ssl/certs:/etc/sealtrail/authorities/https" }}{{ end }}
{{- /* A server-side apply refuses a variable that is named twice. */}}
{{- range $values.env }}{{ $_ := unset $env .name }}{{ end }}
{{- $profiles := .root.Values.profiles | default dict -}}
metadata:
  labels: {{- include "sealtrail.selector" . | nindent 4 }}
  annotations:
    checksum/settings: {{ print (include "sealtrail.settings" .) (toJson $profiles) | sha256sum }}
    {{- with $values.podAnnotations }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  serviceAccountName: {{ include "sealtrail.name" . }}
  automountServiceAccountToken: false
  # Kubernetes would add SEALTRAIL_* variables for each Service, and unknown ones are refused.
  enableServiceLinks: false
  restartPolicy: {{ .service | ternary "Always" "Never" }}
  # An archiver stores its open segments before it stops, and gives up within 150 seconds.
  terminationGracePeriodSeconds: {{ eq .role "archiver" | ternary 180 60 }}
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  {{- with .root.Values.image.pullSecrets }}
  imagePullSecrets:
    {{- range . }}
    - name: {{ . | quote }}
    {{- end }}
  {{- end }}
  {{- with pick $values "nodeSelector" "tolerations" "affinity" }}{{ toYaml . | nindent 2 }}{{ end }}
  {{- if .service }}
  topologySpreadConstraints:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {{- include "sealtrail.selector" . | nindent 10 }}
  {{- end }}
  containers:
    - name: {{ .role }}
      image: {{ include "sealtrail.image" .root | quote }}
      imagePullPolicy: {{ .root.Values.image.pullPolicy }}
      command: [sealtrail]
      args: {{ toJson .args }}
      env:
        {{- range $name, $value := $env }}
        - {name: {{ $name }}, value: {{ $value | quote }}}
        {{- end }}
        {{- with $values.env }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- with pick $values "envFrom" "resources" }}{{ toYaml . | nindent 6 }}{{ end }}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      {{- if .service }}
      ports:
        - {name: status, containerPort: 9090}
        {{- if eq .role "reader" }}
        - {name: http, containerPort: 8080}
        {{- else if eq .role "ingest" }}
        - {name: http, containerPort: 8081}
        {{- end }}
      livenessProbe:
        httpGet: {path: /healthz, port: status}
        periodSeconds: 20
        timeoutSeconds: 5
      readinessProbe:
        # A reader can still search the archive while Kafka is down.
        httpGet: {path: {{ eq .role "reader" | ternary "/healthz" "/readyz" }}, port: status}
        periodSeconds: 5
        timeoutSeconds: 5
      {{- end }}
      volumeMounts:
        - {name: settings, mountPath: /etc/sealtrail/sealtrail.toml, subPath: sealtrail.toml, readOnly: true}
        {{- range $name, $_ := $profiles }}
        - {name: settings, mountPath: /etc/sealtrail/profiles/{{ $name }}.toml, subPath: profile-{{ $name }}, readOnly: true}
        {{- end }}
        {{- range $name, $_ := include "sealtrail.policy" . | fromJson }}
        - {name: settings, mountPath: /etc/sealtrail/policy/{{ $name }}, subPath: policy-{{ $name }}, readOnly: true}
        {{- end }}
        - {name: keys, mountPath: /etc/sealtrail/keys, readOnly: true}
        - {name: scratch, mountPath: /tmp}
        {{- if $values.secret }}
        - {name: secrets, mountPath: /etc/sealtrail/secrets, readOnly: true}
        {{- end }}
        {{- if $values.headsClaim }}
        - {name: heads, mountPath: /var/lib/sealtrail}
        {{- end }}
        {{- range $purpose, $_ := $authorities }}
        - {name: authority-{{ $purpose }}, mountPath: /etc/sealtrail/authorities/{{ $purpose }}, readOnly: true}
        {{- end }}
        {{- with $values.volumeMounts }}{{ toYaml . | nindent 8 }}{{ end }}
  volumes:
    - name: settings
      configMap: {name: {{ include "sealtrail.name" . }}}
    - name: keys
      secret: {secretName: {{ $values.keysSecret | quote }}, defaultMode: 288}
    - name: scratch
      emptyDir: {}
    {{- with $values.secret }}
    - name: secrets
      secret: {secretName: {{ . | quote }}, defaultMode: 288}
    {{- end }}
    {{- with $values.headsClaim }}
    - name: heads
      persistentVolumeClaim: {claimName: {{ . | quote }}}
    {{- end }}
    {{- range $purpose, $source := $authorities }}
    {{- /* Only the certificate: an authority's Secret may hold its key too. */}}
    {{- $items := list (dict "key" ($source.key | default "ca.crt") "path" "ca.crt") }}
    - name: authority-{{ $purpose }}
      {{- if $source.secret }}
      secret: {secretName: {{ $source.secret | quote }}, items: {{ toJson $items }}}
      {{- else }}
      configMap: {name: {{ $source.configMap | quote }}, items: {{ toJson $items }}}
      {{- end }}
    {{- end }}
    {{- with $values.volumes }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
