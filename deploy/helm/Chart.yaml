apiVersion: v2
name: ticklane
description: A Ticklane cluster, on Kafka, etcd and S3 that exist already
type: application
version: 0.1.0
kubeVersion: ">=1.25.0-0"
