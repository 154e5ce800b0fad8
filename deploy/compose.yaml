# A cluster on one machine, to try things on: Kafka and etcd have one copy each. Untested: it has never been started.
#   TICKLANE_TOKEN=$(openssl rand -hex 16) docker compose -f deploy/compose.yaml up --build
name: ticklane

x-role: &role
  build: {context: .., dockerfile: deploy/Dockerfile}
  # Each replica has its own host name, under which the others find it.
  entrypoint: [sh, -c, 'exec ticklane "$$0" --advertise "$$(hostname):19530"']
  environment:
    TICKLANE_TOKEN: ${TICKLANE_TOKEN:?set a token}
    TICKLANE_KAFKA_BROKERS: kafka:9092
    TICKLANE_ETCD_ENDPOINTS: etcd:2379
    TICKLANE_STORE: /data/store
  volumes: [store:/data]
  depends_on: [kafka, etcd]
  restart: unless-stopped
  # Time for the last checkpoint.
  stop_grace_period: 1m

services:
  coordinator: {<<: *role, command: [coordinator], deploy: {replicas: 2}}
  proxy: {<<: *role, command: [proxy], ports: ["127.0.0.1:19530:19530"]}
  worker: {<<: *role, command: [worker], deploy: {replicas: 2}}

  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: [kafka:/var/lib/kafka/data]

  etcd:
    image: quay.io/coreos/etcd:v3.5.21
    command: >-
      etcd --data-dir /data --auto-compaction-retention 1h
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://etcd:2379
    volumes: [etcd:/data]

volumes: {store: {}, kafka: {}, etcd: {}}
