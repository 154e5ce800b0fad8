image:
  # Built from deploy/Dockerfile, or with your own program as its entry point.
  repository: ""
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The name of a Secret whose keys become variables of every role. It must have TICKLANE_TOKEN, and may have
# TICKLANE_READ_TOKEN.
secret: ""

# Ticklane's settings, by their dotted keys. kafka.brokers, etcd.endpoints and store are required.
settings: {}

# SQL that the workers run at every start.
script: ""

# The name of a Secret with tls.crt, tls.key and ca.crt. Roles call each other at their pods' addresses.
tlsSecret: ""

serviceAccountName: ""
service:
  type: ClusterIP
  port: 19530

# Each role also takes nodeSelector, tolerations, affinity and podAnnotations.
coordinator:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  cache: {gib: 2}
proxy:
  replicas: 2
  resources:
    requests: {cpu: 500m, memory: 2Gi}
    limits: {memory: 2Gi}
  # Queries spill here.
  cache: {gib: 10}
worker:
  replicas: 2
  resources:
    requests: {cpu: 2, memory: 4Gi}
    limits: {memory: 4Gi}
  # Local copies of the store's files take up to half of it. With a storageClass it is a volume of that class, and else the node's disk.
  cache: {gib: 50, storageClass: ""}

# Time for the last checkpoint.
terminationGracePeriodSeconds: 60
