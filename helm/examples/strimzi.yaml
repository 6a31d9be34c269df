# Strimzi with mutual TLS, and an S3 server of your own. Install it in the namespace of the Kafka
# named `audit`, whose listener on 9093 has `tls: true` and `authentication: {type: tls}`.
# Each `secret` is the one that Strimzi makes for that role's KafkaUser, with the ACLs of
# docs/permissions.md. Each *-s3 Secret has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
authorities:
  # The cluster's authority. The ca.crt in a KafkaUser's Secret is the clients', which signs no broker.
  kafka: {secret: audit-cluster-ca-cert}
  # Leave it out if a public authority signed the S3 server's certificate.
  s3: {configMap: storage-ca}

settings:
  kafka:
    bootstrap.servers: audit-kafka-bootstrap:9093
    security.protocol: SSL
    ssl.certificate.pem: {file: secrets/user.crt}
    ssl.key.pem: {file: secrets/user.key}
  archive:
    url: s3://audit/prod
    endpoint: https://s3.storage.example
    lock: governance
  index:
    url: s3://audit-index/prod
  keys:
    subjects: s3://audit-subjects/prod
  serve:
    oidc:
      issuer: https://login.example/realms/staff
      audience: sealtrail
      # A public client, whose redirect URI is the viewer's URL.
      client_id: sealtrail-viewer
      grants:
        - {group: auditors, read: ["*"]}
  ingest:
    tokens:
      - {name: zaken-api, secret: {file: tokens/zaken-api}, write: [zaken]}
  trails:
    zaken: {profile: zgw, retention: 10y, intake: sealed}
    orders: {profile: profiles/orders.toml, retention: 7y, partitions: 2, intake: sealed}

profiles:
  orders: |
    name = "orders"
    time.from = "at"
    columns.type = "kind"
    fields = { at = "keep", kind = "keep" }

assembler: {secret: sealtrail-assembler, envFrom: [{secretRef: {name: sealtrail-assembler-s3}}]}
archiver: {secret: sealtrail-archiver, envFrom: [{secretRef: {name: sealtrail-archiver-s3}}]}
reader: {secret: sealtrail-reader, envFrom: [{secretRef: {name: sealtrail-reader-s3}}]}
# Strimzi owns the KafkaUser's Secret, so the tokens have one of their own.
ingest:
  enabled: true
  secret: sealtrail-ingest
  volumes: [{name: tokens, secret: {secretName: sealtrail-ingest-tokens}}]
  volumeMounts: [{name: tokens, mountPath: /etc/sealtrail/tokens, readOnly: true}]
init: {secret: sealtrail-init, envFrom: [{secretRef: {name: sealtrail-init-s3}}]}
verify: {envFrom: [{secretRef: {name: sealtrail-verify-s3}}]}
index: {envFrom: [{secretRef: {name: sealtrail-index-s3}}]}
# The AWS example also shows the anchors to outside parties.
anchor: {enabled: true, envFrom: [{secretRef: {name: sealtrail-anchor-s3}}]}
