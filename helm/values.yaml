image:
  # Build the Dockerfile, and push it to a registry of your own.
  repository: sealtrail
  # The chart's appVersion, if empty.
  tag: ""
  # sha256:..., which is used instead of the tag.
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The settings file; see docs/settings.md. The chart fills in keys.dir and the listening addresses.
settings:
  kafka:
    bootstrap.servers: kafka:9092
  archive:
    url: s3://audit/prod
    # Set `lock` yourself: compliance, governance or none. A compliance lock can never be undone.
  # Searches slow down as an archive grows, unless it has an index. Name a bucket with neither locks
  # nor versioning, and the chart keeps one there.
  # index: {url: s3://audit-index/prod}
  # Outside parties that the anchor job shows each round to; see docs/evidence.md.
  # anchor:
  #   witnesses: [{url: https://witness.example, key: witness.example+ID+KEY}]
  #   timestamps: [{url: https://tsa.example/tsr}]
  # Who may send over HTTP, once ingest.enabled is set. The file is a key of ingest.secret.
  # ingest:
  #   tokens: [{name: idp, secret: {file: secrets/idp}, write: [logins]}]
  # Only the assembler is given a trail's schema_registry. If that URL has a password, write
  # {file: secrets/NAME}, for a key of assembler.secret.
  trails: {}

# Profiles of your own, as text by name. A trail uses one with `profile: profiles/NAME.toml`.
profiles: {}

# Private certificate authorities. Each is {secret: NAME} or {configMap: NAME}, with PEM under
# `key`, which is ca.crt unless you say otherwise.
#   kafka   for the brokers; it sets ssl.ca.pem
#   s3      for S3 and KMS; it sets AWS_CA_BUNDLE
#   https   for all HTTPS, such as the webhook, the OIDC provider, a schema registry and
#           witnesses, beside the system's
authorities: {}

# Every role also takes:
#   secret             a Secret to mount at /etc/sealtrail/secrets, for { file = "secrets/NAME" } settings
#   kafka              properties of its own, such as its user
#   env, envFrom       for S3 credentials, say
#   authorities        its own, in place of those above
#   volumes, volumeMounts   more of them, as in a pod
#   serviceAccountAnnotations, podAnnotations, nodeSelector, tolerations, affinity
# `keysSecret` names an existing Secret, from `sealtrail keys export --role ROLE --secret NAME`.
assembler:
  replicas: 2
  keysSecret: sealtrail-assembler-keys
  resources:
    requests: {cpu: 250m, memory: 192Mi}
    limits: {memory: 512Mi}
  # With KEDA; add `authenticationRef` to name a TriggerAuthentication. More replicas than
  # partitions gain nothing.
  autoscaling: {enabled: false, maxReplicas: 4, lagThreshold: 50000}

archiver:
  replicas: 2
  keysSecret: sealtrail-archiver-keys
  resources:
    requests: {cpu: 250m, memory: 384Mi}
    limits: {memory: 768Mi}
  # Its committed offset moves once a segment, so keep the threshold above a segment's rows.
  autoscaling: {enabled: false, maxReplicas: 4, lagThreshold: 2000000}

reader:
  replicas: 2
  keysSecret: sealtrail-reader-keys
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 2Gi}
  ingress: {enabled: false, className: "", host: "", tlsSecret: "", annotations: {}}

# Takes events over HTTP from the holders of settings.ingest.tokens. It needs no bucket and no secret
# key. It speaks plain HTTP, so have the Ingress end TLS.
ingest:
  enabled: false
  replicas: 2
  keysSecret: sealtrail-auditor-keys
  # Under full load it holds 192Mi, and 48Mi for each trail. The limit suits five trails.
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}
  ingress: {enabled: false, className: "", host: "", tlsSecret: "", annotations: {}}

# Makes the topics and the bucket before each install and upgrade.
init:
  enabled: true
  keysSecret: sealtrail-auditor-keys
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}

verify:
  enabled: true
  schedule: "0 7 * * *"
  keysSecret: sealtrail-auditor-keys
  # A PersistentVolumeClaim for the chains' heads. With it, each run reads only what is new.
  headsClaim: ""
  # The text of an auditor's policy, for `verify --policy`; see docs/evidence.md.
  policy: ""
  # The PEM that each `root` of the policy names, as text by file name, such as tsa-root.pem.
  policyRoots: {}
  resources:
    requests: {cpu: 500m, memory: 512Mi}
    limits: {memory: 2Gi}

# Runs if settings.index.url is set. It signs, and neither decrypts nor uses Kafka.
index:
  schedule: "*/5 * * * *"
  keysSecret: sealtrail-archiver-keys
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 384Mi}

# It signs, and neither decrypts nor uses Kafka. Give it S3 credentials, and turn it on: it is off
# at first because it could only fail without them, and because what it writes is locked.
anchor:
  enabled: false
  schedule: "*/5 * * * *"
  keysSecret: sealtrail-archiver-keys
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 384Mi}

networkPolicy:
  enabled: true
  # Peers that may call the reader and ingest, and that may scrape metrics. By default, this namespace.
  readerFrom: [{podSelector: {}}]
  ingestFrom: [{podSelector: {}}]
  metricsFrom: [{podSelector: {}}]
  # Rules for Kafka, S3, KMS, the webhook, the OIDC provider, schema registries, witnesses and time
  # authorities. DNS is always allowed.
  egress: [{}]

monitoring:
  serviceMonitor: false
  prometheusRule: false
  # A ConfigMap for Grafana's sidecar.
  dashboard: false
  labels: {}
