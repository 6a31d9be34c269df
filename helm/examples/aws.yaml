# Amazon MSK with SCRAM, S3 through IRSA, and the master key in KMS. docs/permissions.md has the
# rights of each role. Each `secret` holds that role's Kafka password under the key `kafka`.
# Each IAM role trusts the service account of its own name, if the release is named sealtrail.
image:
  repository: 111122223333.dkr.ecr.eu-north-1.amazonaws.com/sealtrail

settings:
  kafka:
    bootstrap.servers: b-1.audit.example.kafka.eu-north-1.amazonaws.com:9096,b-2.audit.example.kafka.eu-north-1.amazonaws.com:9096
    security.protocol: SASL_SSL
    sasl.mechanism: SCRAM-SHA-512
    sasl.password: {file: secrets/kafka}
  archive:
    url: s3://example-audit/prod
    region: eu-north-1
    # Try it with governance, and change to compliance when all is as it should be.
    lock: governance
  index:
    url: s3://example-audit-index/prod
  # Made-up parties: name your own, or leave this out. A witness must be told the origin and the
  # key that the anchor job prints, and the job fails until then.
  anchor:
    witnesses:
      - url: https://witness.example
        key: witness.example+6e9d9c75+BL3oUh2O30YZDezKEzr1YpCjpyqjreCQRysGIGswBoXz
    timestamps:
      - url: https://tsa.example/tsr
  keys:
    kms: alias/sealtrail
  serve:
    oidc:
      issuer: https://login.example/realms/staff
      audience: sealtrail
      # A public client, whose redirect URI is https://audit.example/.
      client_id: sealtrail-viewer
      grants:
        - {group: auditors, read: ["*"]}
        - {group: privacy-officers, read: [logins], reveal: [logins]}
  ingest:
    tokens:
      - {name: idp, secret: {file: secrets/idp}, write: [logins]}
  trails:
    logins:
      profile: bankid
      retention: 7y
      partitions: 8
      intake: sealed
      alarms:
        - {name: violation, when: {type: BANKID_SECURITY_VIOLATION}}

assembler:
  secret: sealtrail-assembler
  kafka: {sasl.username: assembler}
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sealtrail-assembler"}
  # KEDA logs in by itself. Make a TriggerAuthentication `msk` that gives it `sasl` (scram_sha512),
  # `tls` (enable), and the `username` and `password` of a user who may Describe the raw topics and
  # the group sealtrail-assembler.
  autoscaling: {enabled: true, maxReplicas: 8, authenticationRef: msk}
archiver:
  secret: sealtrail-archiver
  kafka: {sasl.username: archiver}
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sealtrail-archiver"}
reader:
  secret: sealtrail-reader
  kafka: {sasl.username: reader}
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sealtrail-reader"}
  # For the AWS Load Balancer Controller, which finds the host's certificate in ACM. Label the
  # namespace elbv2.k8s.aws/pod-readiness-gate-inject=enabled, so that an upgrade waits for it.
  ingress:
    enabled: true
    className: alb
    host: audit.example
    annotations:
      alb.ingress.kubernetes.io/scheme: internal
      # The default, `instance`, reaches no pod behind a ClusterIP Service.
      alb.ingress.kubernetes.io/target-type: ip
      alb.ingress.kubernetes.io/listen-ports: '[{"HTTPS": 443}]'
      alb.ingress.kubernetes.io/ssl-policy: ELBSecurityPolicy-TLS13-1-2-2021-06
# It has no IAM role, as it uses neither S3 nor KMS. Its Secret also holds the token, under `idp`.
ingest:
  enabled: true
  secret: sealtrail-ingest
  kafka: {sasl.username: ingest}
  ingress:
    enabled: true
    className: alb
    host: ingest.audit.example
    annotations:
      alb.ingress.kubernetes.io/scheme: internal
      alb.ingress.kubernetes.io/target-type: ip
      alb.ingress.kubernetes.io/listen-ports: '[{"HTTPS": 443}]'
      alb.ingress.kubernetes.io/ssl-policy: ELBSecurityPolicy-TLS13-1-2-2021-06
      # The health check asks for /, where ingest has nothing.
      alb.ingress.kubernetes.io/success-codes: "404"
init:
  secret: sealtrail-init
  kafka: {sasl.username: init}
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sealtrail-init"}
verify:
  # A PersistentVolumeClaim that you make.
  headsClaim: sealtrail-heads
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sealtrail-verify"}
  # Once the anchor job has printed its origin:
  # policy: |
  #   origins = ["sealtrail-anchors/ORIGIN"]
  #   max_delay = "6h"
  #   [[witnesses]]
  #   url = "https://witness.example"
  #   key = "witness.example+6e9d9c75+BL3oUh2O30YZDezKEzr1YpCjpyqjreCQRysGIGswBoXz"
  #   [[timestamps]]
  #   name = "Example TSA"
  #   root = "tsa-root.pem"
  # policyRoots:
  #   tsa-root.pem: |
  #     -----BEGIN CERTIFICATE-----
  #     ...
index:
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sealtrail-index"}
anchor:
  enabled: true
  serviceAccountAnnotations: {eks.amazonaws.com/role-arn: "arn:aws:iam::111122223333:role/sealtrail-anchor"}

networkPolicy:
  # The load balancer's subnets.
  readerFrom: [{ipBlock: {cidr: 10.0.0.0/16}}]
  ingestFrom: [{ipBlock: {cidr: 10.0.0.0/16}}]
  metricsFrom: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
  # S3, KMS, STS, the OIDC provider and the anchors' parties, and MSK's port for SCRAM.
  egress: [{ports: [{port: 443}, {port: 9096}]}]

# Add the `labels` by which your Prometheus selects monitors and rules, if it does.
monitoring: {serviceMonitor: true, prometheusRule: true, dashboard: true}
