apiVersion: v2
name: sealtrail
description: An audit pipeline from Kafka to signed, locked Parquet in S3
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
