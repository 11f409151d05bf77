# service: a Deployment of its own. sidecar: only the ConfigMap, for a chart that includes
# the templates flag-edge.sidecar and flag-edge.volumes.
mode: service

image:
  repository: flag-edge
  tag: ""  # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# An existing Secret. Its entries are mounted as files, and re-read when they change.
existingSecret: flag-edge

upstream:
  name: production
  vendor: unleash  # unleash, launchdarkly or configcat
  url: ""  # Unleash needs it
  # The Secret's entries. A list of keys has one on each line. Unleash's own tokens need no list.
  tokenEntry: token
  frontendKeysEntry: ""
  mobileKeysEntry: ""
  backendKeysEntry: ""
  settings: {}  # more of [[environments]], such as poll_interval

# More [[environments]]. Name their secrets as files: token_file: /etc/flag-edge-secrets/<entry>.
extraEnvironments: []
# More of [server], [limits] and [upstream]. A secret written here is refused.
settings: {}

backup:
  # With neither, an emptyDir: it outlasts a container, but not its pod.
  existingClaim: ""  # ReadWriteMany, if there are several replicas
  redisUrlEntry: ""  # the Secret's entry that holds a redis:// URL

replicaCount: 2
# By the benchmark, this CPU is about 600 requests a second on 350 flags, and this memory holds 3,500.
# The chart works [limits] out from limits.memory: more memory admits larger flag documents, more
# streams and more usage. What you write under settings.limits wins.
resources:
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 512Mi}
env: []
podAnnotations: {}
nodeSelector: {}
tolerations: []
topologySpread:
  enabled: false
  topologyKey: topology.kubernetes.io/zone

service:
  type: ClusterIP
  port: 3063
ingress:
  enabled: false
  className: ""
  host: flags.example.com
  tlsSecret: ""
  annotations: {}

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  cpuPerPod: 600m  # a worker can use one core
disruptionBudget:
  enabled: false
  maxUnavailable: 1
networkPolicy:
  enabled: false
  # NetworkPolicy peers for the SDK port and the operations port. Empty means anyone.
  sdkFrom: []
  opsFrom: []

serviceMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  docsUrl: ""  # where you host docs/, to make the runbook links absolute
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
